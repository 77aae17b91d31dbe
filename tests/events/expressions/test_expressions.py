"""Derived fields, against a reference that takes one event at a time."""

import ast
import base64
import ipaddress
import random

import pytest

from sketchd.columnar.strings import StringArray
from sketchd.events.values.addresses import Addresses
from tests.events.expressions import reference
from tests.support.engines import Rig
from tests.support.formats import Reading

TEXTS = [
    "", " padded ", "Ärger", "false", "true", "abc", "12ms", "1m30.5s", "-2h", "3 parsecs", "192.0.2.7", "2001:db8::1",
    "::ffff:10.0.0.1", "300.1.1.1", "/items/17/a0b1c2d3e4f5?x=1/2", "https://me@Shop.example:443", "http://h/a/7#top",
    "/u/123e4567-e89b-12d3-a456-426614174000/", "a,b",
]  # fmt: skip
UNARY = ("lower", "upper", "trim", "len", "url_path", "url_host", "route", "seconds", "ip", "round", "floor", "abs")


def some_number(draw):
    digits = str(draw.randrange(10 ** draw.choice([1, 1, 2, 4, 9, 17, 18, 19, 20])))
    point = draw.choice([0, 0, draw.randrange(len(digits) + 3)])
    text = f"{digits[:-point] or 0}.{digits[-point:]:0>{point}}" if point else digits
    return draw.choice(["", "", "-"]) + text


def some_expression(draw, depth):
    def inner():
        return f"({some_expression(draw, depth - 1)})"

    if depth == 0 or draw.random() < 0.1:
        return draw.choice(["a", "b", "a", "b", "t", "u", "0", "3", "0.25", "1000"])
    return draw.choice(
        [
            lambda: f"{inner()} {draw.choice(['+', '-', '*', '/', '//', '%'])} {inner()}",
            lambda: f"{inner()} {draw.choice(['+', '-', '*', '/', '//', '%'])} {inner()}",
            lambda: f"{inner()} {draw.choice(['<', '<=', '>', '>=', '==', '!=', 'and', 'or'])} {inner()}",
            lambda: f"{draw.choice(['not ', '-'])}{inner()}",
            lambda: f"{inner()} if {inner()} else {inner()}",
            lambda: f"{draw.choice(UNARY)}({inner()})",
            lambda: f"{draw.choice(UNARY)}({draw.choice('tu')})",
            lambda: f"{draw.choice(['concat', 'coalesce', 'min', 'max'])}({inner()}, {inner()}, {inner()})",
            lambda: f"round({inner()}, {draw.randint(-3, 5)})",
            lambda: f"network({inner()}, {draw.randint(0, 32)})",
            lambda: f"extract({inner()}, {draw.choice(['[a-c]+', '([0-9]+)[.](x)?', '[(]|(?:/)([a-z]*)'])!r})",
            lambda: f"replace({inner()}, '([0-9])[.]', r'<\\1>')",
        ]
    )()


@pytest.mark.parametrize("seed", range(6))
def test_random_expressions_agree_with_the_reference(seed):
    draw = random.Random(seed)
    events = [
        {name: some_number(draw) if name in "ab" else draw.choice(TEXTS) for name in "abtu" if draw.random() < 0.9}
        for _ in range(120)
    ]
    fields = {f"e{number}": some_expression(draw, draw.randint(1, 3)) for number in range(100)}
    found = zip(*Reading(*fields, fields=fields).of(*events), strict=True)
    for expression, values in zip(fields.values(), found, strict=True):
        tree = ast.parse(expression, mode="eval").body
        for event, value in zip(events, values, strict=True):
            assert value == reference.evaluate(tree, event), (expression, event)


def value_of(expression, event):
    [value] = Reading("x", fields={"x": expression}).of(event)
    return value


@pytest.mark.parametrize(
    ("expression", "event", "value"),
    [
        ("price * quantity", {"price": 0.1, "quantity": 3}, "0.3"),
        ("end - start", '{"end": 1760000000005000001, "start": "1760000000000000000"}', "5000001"),
        ("id % 7", {"id": 2**64 - 1}, str((2**64 - 1) % 7)),
        ("a * 1e3", '{"a": " 1.5e-3 "}', "1.5"),
        ("1 / 3", {}, "0.333333333333333333"),
        ("0.1 + 0.20000000000000000000001", {}, "0.30000000000000000000001"),
        ('field("odd-name") + a.b[1] + a["c d"]', {"odd-name": 1, "a": {"b": [0, 2], "c d": 4}}, "7"),
        ('concat($topic, "$")', {}, "events$"),
        ("µ", {"µ": 1}, "1"),
        ("1 < a <= 3", {"a": 3}, "true"),
        ("code in (500, 'x')", {"code": "500.0"}, "true"),
        ("'bot' not in agent", {"agent": "a bot"}, "false"),
        ("'eu' in tags", {"tags": ["europe"]}, "false"),
        ("len(tags)", {"tags": ["a", "b"]}, "2"),
        ("a is None and b != null", {"b": 0}, "true"),
        ("country or 'unknown'", {}, "unknown"),
        ("seconds(took)", {"took": "250µs"}, "0.00025"),
        ("ip(a)", {"a": "[2001:DB8:0:0:1:0:0:1%eth0]:443"}, "2001:db8::1:0:0:1"),
        ("network(a, 24, bits6=48)", {"a": "2001:db8:1:2::9"}, "2001:db8:1::/48"),
        ("network(a, 20)", {"a": "10.0.31.7:8080"}, "10.0.16.0/20"),
        ("url_host(u)", {"u": "http://[::1]:80/x"}, "::1"),
        ("extract(line, 'user=(?P<name>\\w+)')", {"line": "a user=ann b"}, "ann"),
        ("lower(x)", {"x": "Own"}, "own"),
        ("lower(a)", {"a": {"b": 1}}, None),
    ],
)
def test_what_the_reference_leaves_out(expression, event, value):
    assert value_of(expression, event) == value


def test_addresses_in_every_spelling_agree_with_python():
    draw = random.Random(1)
    groups = (sum(draw.choice([0, 0, 1, draw.randrange(65_536)]) << 16 * n for n in range(8)) for _ in range(2000))
    addresses = [ipaddress.IPv6Address(n | 1 << 112 * draw.randrange(2) + 15) for n in groups if n >> 48]
    addresses += [ipaddress.IPv4Address(draw.getrandbits(32)) for _ in range(500)]
    for spell in (str, lambda a: a.exploded.upper(), lambda a: str(int(a)), lambda a: base64.b64encode(a.packed)):
        assert Addresses.of(StringArray.of(map(spell, addresses))).texts().to_strings() == list(map(str, addresses))
    texts = [
        "".join(draw.choices(["1", "ff", ":", ":", "::", ".", "1.2.3.4", "0", "g"], k=draw.randint(2, 16)))
        for _ in range(20_000)
    ]
    texts = [text for text in texts if text.count(":") > 1]
    assert Addresses.of(StringArray.of(texts)).is_valid.tolist() == [reference._address(t) is not None for t in texts]


def test_a_derived_field_is_usable_wherever_a_field_is():
    fields = {
        "at": "day * 86400",
        "inner": "extract(line, '({.*})')",
        "gone": "n < 0",
        "twice": "2 * size",
        "size": "abs(n)",
    }
    stream = {"fields": fields, "time": "at", "retract_when": {"gone": True}, "clock": "event"}
    rig = Rig("{name: n, type: total, by: [inner.k], weight: twice, where: {size: {lt: 9}}, window: 1d}", stream=stream)
    rig.send(
        *({"day": day, "line": 'got {"k": "a"}', "n": n} for day, n in [(10, 7), (20, 5), (20, -2), (20, 9), (20, 1)])
    )
    assert rig.estimates("n") == {"a": 8}


def test_an_operand_of_the_wrong_kind_is_a_counted_skip_and_a_missing_one_is_absent():
    sketches = "{name: sum, type: total, weight: x}", "{name: small, type: total, where: {x: {not: {gt: 5}}}}"
    rig = Rig(*sketches, stream={"fields": {"x": "a / b + 1"}}).send(
        {"a": 4, "b": 2}, {"a": "n/a", "b": 1}, {"a": 1, "b": 0}, {"a": 1}
    )
    assert (rig.estimates("sum"), rig.skipped("sum")) == ({(): 3}, {"not_computed": 2, "missing_weight": 1})
    assert (rig.estimates("small"), rig.skipped("small")) == ({(): 2}, {"not_computed": 2})


def test_texts_cannot_grow_without_bound():
    fields = {f"d{n + 1}": f"concat(d{n}, d{n})" for n in range(60)}
    assert Reading("d15", "d60", fields=fields).of({"d0": "x"}) == [("x" * 2**15, None)]
