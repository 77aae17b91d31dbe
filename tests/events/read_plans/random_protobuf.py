"""Random Protobuf schemas, with records that Google's library writes."""

import base64

from google.protobuf import descriptor_pb2, message_factory
from google.protobuf.descriptor import FieldDescriptor as Field

from sketchd.events.formats.protobuf.descriptors import registry_descriptor
from sketchd.events.registry.framing import SchemaText
from tests.events.read_plans.comparing import KEYS, TEXTS, some_float, some_integer

_VALUES = {
    getattr(Field, f"TYPE_{name}"): value
    for names, value in (
        ("STRING", lambda rng: rng.choice(TEXTS)),
        ("BOOL", lambda rng: rng.random() < 0.5),
        ("INT32 SINT32 SFIXED32", lambda rng: some_integer(rng, 32)),
        ("INT64 SINT64 SFIXED64", lambda rng: some_integer(rng, 64)),
        ("UINT32 FIXED32", lambda rng: some_integer(rng, 32, signed=False)),
        ("UINT64 FIXED64", lambda rng: some_integer(rng, 64, signed=False)),
        ("FLOAT DOUBLE", some_float),
        ("BYTES", lambda rng: rng.randbytes(rng.randrange(8))),
    )
    for name in names.split()
}
_KEY_TYPES = [Field.TYPE_STRING] * 12 + list(_VALUES)[:12]
_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_WELL_KNOWN = [*["Timestamp", "Duration"] * 3, "Any", *(f"{name}Value" for name in _WRAPPED)]
_DEFAULTS = {Field.TYPE_FLOAT: "0.1", Field.TYPE_DOUBLE: "-inf", Field.TYPE_BOOL: "true", Field.TYPE_ENUM: "BELOW"}
_DEFAULTS |= {Field.TYPE_UINT64: str(2**64 - 1), Field.TYPE_SINT32: "-5"}
_SYMBOLS = {"NONE": 0, "ONE": 1, "FIRST": 1, "BELOW": -3, "FAR": 1000}


class RandomProtobuf:
    """A schema and its `paths`. If it is `usual`, a plan reads all of its records, whatever the fields."""

    format = "protobuf"

    def __init__(self, rng, usual):
        self._rng, self._usual, self._is_proto2 = rng, usual, rng.random() < 0.3
        imports = [f"google/protobuf/{name}.proto" for name in ("timestamp", "duration", "wrappers", "any", "struct")]
        syntax = "proto2" if self._is_proto2 else "proto3"
        self._file = descriptor_pb2.FileDescriptorProto(name="random.proto", syntax=syntax, dependency=imports)
        symbols = [{"name": name, "number": number} for name, number in _SYMBOLS.items()]
        self._file.enum_type.add(name="Kind", value=symbols, options={"allow_alias": True})
        for index in range(4):
            self._add_message(index, [f".M{other}" for other in range(index + 1 if usual else 0, 4)])
        root = registry_descriptor(SchemaText(self.text(), {})).message_types_by_name["M0"]
        self._class, self.paths = message_factory.GetMessageClass(root), [path[1:] for path in self._paths(root, 3)]

    def text(self):
        return base64.b64encode(self._file.SerializeToString()).decode()

    def stream(self, folder):
        (folder / "schema.desc").write_bytes(descriptor_pb2.FileDescriptorSet(file=[self._file]).SerializeToString())
        return {"format": "protobuf", "schema": str(folder / "schema.desc"), "message": "M0"}

    def record(self):
        """Write the fields of the outermost message in their order, or in any."""
        message, parts = self._fill(self._class(), 3), []
        for field, _ in message.ListFields():
            part = self._class()
            part.CopyFrom(message)
            for other, _ in message.ListFields():
                if other.name != field.name:
                    part.ClearField(other.name)
            parts.append(part.SerializePartialToString(deterministic=True))
        parts.append(b"\xf8\x7f\1")  # a field that the schema lacks
        if self._rng.random() < 0.3:
            self._rng.shuffle(parts)
        return b"".join(parts)

    def prefix(self, schema_id):
        return schema_id.to_bytes(5) + self._rng.choice([b"\0", b"\2\0"])

    def _add_message(self, index, others):
        rng, message = self._rng, self._file.message_type.add(name=f"M{index}")
        numbers = rng.sample([*range(1, 10), 16, 300, 2**29 - 1], rng.randint(2, 7))
        in_oneof, optional = rng.choice([0, 0, 2]), []
        if in_oneof:
            message.oneof_decl.add(name="choice")
        for place, (name, number) in enumerate(zip("abcdefk", numbers, strict=False)):
            field = message.field.add(name=name, number=number, label=Field.LABEL_OPTIONAL, **self._type(others))
            if place < in_oneof:
                field.oneof_index = 0
            elif (chance := rng.random()) < 0.35:
                self._repeat(message, field, as_map=chance < 0.15)
            elif chance < 0.5 and not self._is_proto2:
                optional.append(field)
            elif chance < 0.45 and not self._usual:
                field.label = Field.LABEL_REQUIRED
            defaults = _DEFAULTS if self._usual else _DEFAULTS | {Field.TYPE_STRING: "unset"}
            if (
                self._is_proto2
                and field.label != Field.LABEL_REPEATED
                and field.type in defaults
                and rng.random() < 0.5
            ):
                field.default_value = defaults[field.type]
        for field in optional:
            field.proto3_optional, field.oneof_index = True, len(message.oneof_decl)
            message.oneof_decl.add(name=f"_{field.name}")

    def _type(self, others):
        rng, chance = self._rng, self._rng.random()
        if chance < 0.25 and others:
            return {"type": Field.TYPE_MESSAGE, "type_name": rng.choice(others)}
        if chance < 0.4:
            name = rng.choice(_WELL_KNOWN + ["Struct", "Value"] * (not self._usual))
            return {"type": Field.TYPE_MESSAGE, "type_name": f".google.protobuf.{name}"}
        if chance < 0.5:
            return {"type": Field.TYPE_ENUM, "type_name": ".Kind"}
        return {"type": rng.choice([*_VALUES, Field.TYPE_STRING, Field.TYPE_STRING])}

    def _repeat(self, message, field, as_map):
        if as_map:
            entry = message.nested_type.add(name=f"{field.name.upper()}Entry", options={"map_entry": True})
            entry.field.add(name="key", number=1, label=field.label, type=self._rng.choice(_KEY_TYPES))
            entry.field.add(
                name="value", number=2, label=field.label, type=field.type, type_name=field.type_name or None
            )
            field.type, field.type_name = Field.TYPE_MESSAGE, f".{message.name}.{entry.name}"
        elif field.type not in (Field.TYPE_MESSAGE, Field.TYPE_STRING, Field.TYPE_BYTES):
            field.options.packed = self._rng.random() < 0.6
        field.label = Field.LABEL_REPEATED

    def _paths(self, message, depth):
        for field in message.fields:
            step, inner = "", field.message_type
            if _is_map(field):
                is_text = inner.fields[0].type == Field.TYPE_STRING
                step, inner = (
                    "." + self._rng.choice(KEYS[:4] if is_text else ["0", "true"]),
                    inner.fields[1].message_type,
                )
            elif field.is_repeated:
                step = self._rng.choice(["[]", "[]", "[0]", "[1]"])
            inside = self._paths(inner, depth - 1) if inner and depth and inner.name[0] == "M" else ()
            yield from (f".{field.name}{path}" for path in dict.fromkeys(["", step, *(step + one for one in inside)]))

    def _fill(self, message, depth):
        rng = self._rng
        message.SetInParent()
        if message.DESCRIPTOR.name in ("Timestamp", "Duration") and (self._usual or rng.random() < 0.8):
            message.seconds = rng.choice([0, rng.randrange(-(2**33), 2**33)])
            message.nanos = rng.choice([0, 999, 250_000_000, rng.randrange(10**9)])
            return message
        for field in message.DESCRIPTOR.fields:
            if rng.random() < 0.25 or (field.message_type and depth <= 0):
                continue
            if field.is_repeated:
                for _ in range(rng.randrange(4)):
                    self._add(getattr(message, field.name), field, depth)
            elif field.message_type:
                self._fill(getattr(message, field.name), depth - 1)
            else:
                setattr(message, field.name, self._scalar(field))
        return message

    def _add(self, values, field, depth):
        if not _is_map(field):
            return self._fill(values.add(), depth - 1) if field.message_type else values.append(self._scalar(field))
        key, value = field.message_type.fields
        keys = [one for one in KEYS if not (self._usual and "." in one and value.message_type)]
        key = self._rng.choice(keys) if key.type == Field.TYPE_STRING else self._scalar(key)
        return self._fill(values[key], depth - 1) if value.message_type else values.update({key: self._scalar(value)})

    def _scalar(self, field):
        if field.enum_type:
            return self._rng.choice([*_SYMBOLS.values(), *[7] * (not field.enum_type.is_closed)])
        return _VALUES[field.type](self._rng)


def _is_map(field):
    return field.message_type and field.message_type.GetOptions().map_entry
