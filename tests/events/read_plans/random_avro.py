"""Random Avro schemas, with records that fastavro writes."""

import io
import json

import fastavro

from tests.events.read_plans.comparing import KEYS, TEXTS, some_float, some_integer

_DAY_MS = 86_400_000


def _time(rng, per_ms):
    edge_ms = rng.choice([-62_135_596_800_000, 253_402_300_800_000, 0, 951_782_400_000])
    usual = rng.randrange(-(10**14), 3 * 10**14) * per_ms + rng.randrange(per_ms), 1000 * per_ms * rng.getrandbits(31)
    return rng.choice([*usual, edge_ms * per_ms + rng.randint(-1, 1), some_integer(rng, 64)])


def _unscaled(rng, size):
    return some_integer(rng, min(8 * size, 64)).to_bytes(size, signed=True)


_SCALARS = [
    ("null", lambda rng: None),
    ("boolean", lambda rng: rng.random() < 0.5),
    ("int", lambda rng: some_integer(rng, 32)),
    ("long", lambda rng: some_integer(rng, 64)),
    ("float", some_float),
    ("double", some_float),
    ("bytes", lambda rng: rng.randbytes(rng.randrange(8))),
    *[("string", lambda rng: rng.choice(TEXTS))] * 3,
]
_LOGICAL = [
    ("string", {"logicalType": "uuid"}, lambda rng: rng.choice(TEXTS)),
    ("long", {"logicalType": "timestamp-nanos"}, lambda rng: _time(rng, 1)),
    ("int", {"logicalType": "date"}, lambda rng: rng.choice([_time(rng, 1) // _DAY_MS % 2**31, -719_162, -719_163])),
    ("int", {"connect.name": "io.debezium.time.Date"}, lambda rng: some_integer(rng, 32)),
    ("int", {"logicalType": "time-millis"}, lambda rng: rng.choice([rng.randrange(_DAY_MS), 0, 61_000])),
    ("long", {"logicalType": "time-micros"}, lambda rng: rng.randrange(1000 * _DAY_MS)),
    *[
        ("long", {"logicalType": f"{local}timestamp-{unit}"}, lambda rng, per_ms=per_ms: _time(rng, per_ms))
        for local in ("", "local-")
        for unit, per_ms in (("millis", 1), ("micros", 1000))
    ],
    *[
        ("bytes", {"logicalType": "decimal", "scale": scale}, lambda rng: _unscaled(rng, rng.randint(1, 12)))
        for scale in (0, 2, 30)
    ],
]


class RandomAvro:
    """A schema and its `paths`. If it is `usual`, a plan reads all of its records, whatever the fields."""

    format = "avro"

    def __init__(self, rng, usual):
        self._rng, self._usual, self._named, self._count = rng, usual, [], 0
        self.schema, plain, self._value, paths = self._record(3)
        self.paths = [path[1:] for path in paths if path]
        self._plain = fastavro.parse_schema(plain)

    def text(self):
        return json.dumps(self.schema)

    def stream(self, folder):
        (folder / "schema.avsc").write_text(self.text())
        return {"format": "avro", "schema": str(folder / "schema.avsc")}

    def record(self):
        fastavro.schemaless_writer(body := io.BytesIO(), self._plain, self._value(self._rng))
        return body.getvalue()

    def prefix(self, schema_id):
        return schema_id.to_bytes(5)

    def _name(self):
        self._count += 1
        return f"T{self._count}"

    def _type(self, depth):
        """Return a schema, the same without logical types, a function that draws a value, and the paths inside."""
        rng = self._rng
        makers = [self._scalar] * 3 + [self._logical, self._logical, self._enum, self._fixed]
        makers += [self._record, self._array, self._map, self._union, self._union] * (depth > 0)
        return rng.choice(self._named) if self._named and rng.random() < 0.1 else rng.choice(makers)(depth - 1)

    def _scalar(self, depth):
        name, value = self._rng.choice(_SCALARS)
        return self._rng.choice([name, {"type": name}]), name, value, [""]

    def _logical(self, depth):
        name, more, value = self._rng.choice(_LOGICAL)
        return {"type": name, **more}, name, value, [""]

    def _define(self, schema, plain, value, paths):
        self._named.append((schema["name"], schema["name"], value, paths))
        return schema, plain, value, paths

    def _enum(self, depth):
        schema = {"type": "enum", "name": self._name(), "symbols": ["A", "Bb", "C" * 20][: self._rng.randint(1, 3)]}
        return self._define(schema, schema, lambda rng: rng.choice(schema["symbols"]), [""])

    def _fixed(self, depth):
        plain = {"type": "fixed", "name": self._name(), "size": self._rng.choice([1, 4, 12, 16])}
        logical = self._rng.choice(["decimal", "other", *["duration"] * (not self._usual)])
        schema, size = {**plain, "logicalType": logical, "scale": 3}, plain["size"]
        is_wide = not self._usual and self._rng.random() < 0.3
        return self._define(schema, plain, lambda rng: rng.randbytes(size) if is_wide else _unscaled(rng, size), [""])

    def _record(self, depth):
        name, names = self._name(), ["id", *self._rng.sample("abcdefk", self._rng.randint(1, 6))]
        parts = {field: self._type(depth) for field in names[1:]} | {"id": ("int", "int", lambda rng: 7, [""])}
        if not self._usual and self._rng.random() < 0.3:
            inner = ["", ".id", ".next.id"]
            parts["next"] = *[["null", name]] * 2, lambda rng: (name, value(rng)) if rng.random() < 0.3 else None, inner

        def value(rng):
            return {field: part[2](rng) for field, part in parts.items()}

        schema, plain = (
            {"type": "record", "name": name, "fields": [{"name": f, "type": part[i]} for f, part in parts.items()]}
            for i in range(2)
        )
        return self._define(
            schema, plain, value, ["", *(f".{f}{path}" for f, part in parts.items() for path in part[3])]
        )

    def _array(self, depth):
        schema, plain, value, paths = self._type(depth)
        if plain == "null":
            return schema, plain, value, paths
        inside = [self._rng.choice(["[]", "[]", "[0]", "[1]"]) + path for path in paths]
        schemas = ({"type": "array", "items": items} for items in (schema, plain))
        return *schemas, lambda rng: [value(rng) for _ in range(rng.randrange(4))], ["", *inside]

    def _map(self, depth):
        schema, plain, value, paths = self._type(depth)
        keys = [key for key in KEYS if not (self._usual and "." in key and len(paths) > 1)]
        inside = [f".{self._rng.choice(KEYS[:4])}{path}" for path in paths]
        schemas = ({"type": "map", "values": values} for values in (schema, plain))
        return *schemas, lambda rng: {key: value(rng) for key in rng.sample(keys, rng.randrange(4))}, ["", *inside]

    def _union(self, depth):
        branches = {"null": ("null", "null", lambda rng: None, [""])} if self._rng.random() < 0.7 else {}
        for make in self._rng.sample(
            [self._scalar, self._logical, self._enum, self._record, self._array, self._map], 2
        ):
            branch = make(depth)
            plain = branch[1]
            branches.setdefault(plain if isinstance(plain, str) else plain.get("name", plain["type"]), branch)
        schemas, plains, _, paths = zip(*branches.values(), strict=True)

        def value(rng):
            name = rng.choice(list(branches))
            return name, branches[name][2](rng)

        return list(schemas), list(plains), value, list(dict.fromkeys(path for own in paths for path in own))
