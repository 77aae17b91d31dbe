"""What `check` says of derived fields, conditions, arrays and calendars."""

import re

import pytest

from sketchd.config.load.loader import parse_config
from sketchd.config.problems import ConfigError
from sketchd.events.formats.checks import check_formats
from tests.support.engines import config_of

HEAD = "streams:\n  - name: s\n    sketches: [{name: n, type: total, weight: x}]\n    fields:\n"


@pytest.mark.parametrize(
    ("written", "at", "says"),
    [
        ("lowr(a)", "lowr", 'Did you mean "lower"?'),
        ("1 + __import__('os').system('true')", "__import__", "no methods"),
        ("é + (lambda:1)", "lambda", 'cannot have "lambda:1"'),
        ("a ** 2", "a **", "cannot have"),
        ("a + 'b'", "'b'", "concat"),
        ("a + * b", "* b", "no valid expression"),
        ("a && b", "& b", "as words"),
        ("network(a, 33)", "33", "from 0 to 32"),
        ("network(a)", "network", "expected network(ip, bits, bits6=64)"),
        ("extract(a, '(')", "'('", "RE2"),
        ("extract(a, b)", "b)", "in quotes"),
        ("replace(a, '(b)', '\\1')", "'\\1'", "Put r before"),
        ("replace(a, 'b', r'\\1')", "r'\\1'", "0 groups"),
        ('field("tags[]")', "field(", "split"),
        ('"$key + \\"q\\" * nope(1)"', 'q\\"', "expected a number"),
        (">\n        a +\n          nope(b)", "nope", "no function"),
    ],
)
def test_a_fault_is_shown_at_its_line_and_column(written, at, says):
    text = f"{HEAD}      x: {written}\n"
    with pytest.raises(ConfigError) as failure:
        parse_config(text)
    line, column = map(
        int, re.fullmatch(r'config:(\d+): stream "s": "x", at column (\d+): .*', str(failure.value)).groups()
    )
    assert text.splitlines()[line - 1][column - 1 :].lstrip('\\"').startswith(at.lstrip('"'))
    assert says in str(failure.value)


@pytest.mark.parametrize(
    "written",
    ["a+" * 300 + "a", "(" * 900 + "a" + ")" * 900, "-" * 1900 + "a", "a" * 2001, "a" + ".b" * 900, "9" * 200],
)
def test_an_expression_has_a_limited_size(written):
    with pytest.raises(ConfigError, match="at column"):
        parse_config(f"{HEAD}      x: '{written}'\n")


@pytest.mark.parametrize(
    ("stream", "sketch", "says"),
    [
        ("fields: {a: b + 1, b: a}", "weight: a", '"a" and "b" are derived from each other'),
        ("fields: {a: network(ip, 24)}", "weight: a", "YAML ends a value at a comma"),
        ("", "by: [tags[]]", 'quotes around a field with brackets: "tags[]"'),
        ("", 'by: ["a[]", "b[].c"]', "the elements of one array"),
        ('time: "a[]"', "", 'use "split"'),
        ("split: a", "by: [$parent.$parent.x]", "more $parent steps"),
        ("format: csv, split: a", "", 'has no "split"'),
        ("format: debezium, split: a", "", 'has no "split"'),
        ("key_format: avro", "", "need schema_registry"),
        ("format: text", "", 'needs a "pattern"'),
        ("format: text, pattern: combind", "", 'needs a "pattern": combined'),
        ("format: text, pattern: combined", "by: [statuss]", 'Did you mean "status"?'),
        ("format: otlp", "", 'needs a "signal"'),
        ("format: otlp, signal: traces", "by: [service.name]", "resource.service.name"),
        ("format: otlp, signal: traces", "where: {status: ERROR}", 'status is never "ERROR"'),
        ("", "calendar: day, window: 1d", "takes the place of"),
        ("", "where: {ip: {cidr: 10.0.0/8}}", "expected a network"),
        ("", "where: {a: [{gt: 1}]}", "For alternatives, write any"),
        ("", "where: {any: [{a: {gtt: 1}}]}", 'unknown option "where.any.a.gtt". Did you mean "gt'),
        ("", "where: {not: {status: 5}}", '"not" goes after the field'),
    ],
)
def test_errors(stream, sketch, says):
    text = f"streams: [{{name: s, sketches: [{{name: n, type: total, {sketch}}}], {stream}}}]"
    with pytest.raises(ConfigError, match=re.escape(says)):
        parse_config(text, check_formats)


@pytest.mark.parametrize(
    ("sketch", "stream", "says"),
    [
        ("weight: price * quantity", {}, 'under the stream\'s "fields"'),
        ("by: {page: lower(url)}", {}, 'under the stream\'s "fields"'),
        ("where: {ip: 10.0.0.0/8}", {}, "{cidr: 10.0.0.0/8}"),
        ("where: {any: [{ip: {ne: 10.0.0.0/8}}]}", {}, "{not: {cidr: 10.0.0.0/8}}"),
        ("window: 1d", {"time": "ts", "timezone": "Europe/Oslo"}, '"calendar: day"'),
        ("window: 1d", {"time": "ts", "timezone": "UTC"}, None),
        ("weight: km/h, by: {price: Price (USD)}", {}, None),
        ("where: {net: 10.0.0.0/24}", {"fields": {"net": "network(ip, 24)"}}, None),
    ],
)
def test_hints(sketch, stream, says):
    warnings = config_of(f"{{name: n, type: total, {sketch}}}", stream=stream).warnings
    assert [says in warning for warning in warnings] == [True] * bool(says)


def test_a_derived_field_is_part_of_the_definition_of_the_sketches_that_use_it():
    def definitions(**fields):
        config = config_of(
            "{name: a, type: total, weight: x}", "{name: b, type: total, weight: w}", stream={"fields": fields}
        )
        return [plan.fingerprint for plan in config.plans]

    uses, other = definitions(x="y * 2", y="w + 1", unused="1")
    assert definitions(y="(w+1.0)", x="y*2") == [uses, other]
    assert definitions(x="y * 2", y="w + 2")[0] != uses
    assert definitions()[1] == other
