"""Evaluates an expression for one event at a time, in the plainest way, from the manual's rules."""

import ast
import decimal
import ipaddress
import math
import operator
import re
from fractions import Fraction

from tests.support.formats import plain

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")
_ARITHMETIC = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
}  # fmt: skip
_ORDER = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_UNITS = {"ns": Fraction(1, 10**9), "us": Fraction(1, 10**6), "ms": Fraction(1, 1000), "s": 1, "m": 60, "h": 3600}
_NUMERIC_FUNCTIONS = ("round", "floor", "abs", "min", "max", "len", "seconds")


def number(text):
    return Fraction(text) if text is not None and _NUMBER.fullmatch(text) else None


def written(value):
    """A number's text, exact if its decimals end, and otherwise to 18 digits."""
    value = Fraction(value)
    ends = 10**400 % value.denominator == 0
    return plain(decimal.Context(prec=100 if ends else 18).divide(value.numerator, value.denominator))


def is_true(text):
    return text not in ("", "false") and number(text) != 0


def _of_numbers(function):
    def apply(*texts):
        numbers = list(map(number, texts))
        try:
            return None if None in numbers else written(function(*numbers))
        except ZeroDivisionError:
            return None

    return apply


def _address(text):
    try:
        found = ipaddress.ip_address(int(text) if re.fullmatch(r"\d+", text) else text)
    except ValueError:
        return None
    return getattr(found, "ipv4_mapped", None) or found


def _ip(text):
    if re.fullmatch(r"-\d+", text) and 0 < -int(text) <= 2**31:
        text = str(int(text) + 2**32)
    return _address(text) and str(_address(text))


def _network(text, bits):
    address = _ip(text)
    return address and str(ipaddress.ip_network(f"{address}/{64 if ':' in address else bits}", strict=False))


def _seconds(text):
    sign, rest = (-1, text[1:]) if text.startswith("-") else (1, text)
    rest += "s" * bool(re.fullmatch(r"\d+\.?\d*|\.\d+", rest))
    parts = re.findall(r"(\d+\.?\d*|\.\d+)(ns|us|ms|s|m|h)", rest)
    total_ns = sum(math.floor(Fraction(size) * _UNITS[unit] * 10**9) for size, unit in parts)
    is_whole = parts and "".join(map("".join, parts)) == rest and total_ns < 3.999e18
    return written(Fraction(sign * total_ns, 10**9)) if is_whole else None


def _url(text):
    return re.fullmatch(r"(?:[\w+.-]+://([^/?#]*))?([^?#]*).*", text, re.ASCII | re.DOTALL).groups()


def _route(text):
    is_id = re.compile(r"\d+|[0-9a-fA-F]{12,}|[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}").fullmatch
    path = re.split("[?#]", text)[0]
    return "/".join(":id" if is_id(segment) else segment for segment in path.split("/")) + text[len(path) :]


def _extract(text, regex):
    found = re.search(regex, text)
    return (found and found[min(found.re.groups, 1)]) or None


_FUNCTIONS = {
    "lower": str.lower,
    "upper": str.upper,
    "trim": str.strip,
    "len": lambda text: str(len(text)),
    "concat": lambda *texts: "".join(texts),
    "extract": _extract,
    "replace": lambda text, regex, replacement: re.sub(regex, replacement, text),
    "url_path": lambda text: _url(text)[1] or ("" if _url(text)[0] is None else "/"),
    "url_host": lambda text: (_url(text)[0] or "").rpartition("@")[2].partition(":")[0].lower() or None,
    "route": _route,
    "seconds": _seconds,
    "ip": _ip,
    "network": _network,
    "round": _of_numbers(lambda value, digits=0: round(value, int(digits))),
    "floor": _of_numbers(math.floor),
    "abs": _of_numbers(abs),
    "min": _of_numbers(min),
    "max": _of_numbers(max),
}


def _is_number(node):
    is_literal = isinstance(node, ast.Constant) and not isinstance(node.value, str)
    is_call = isinstance(node, ast.Call) and node.func.id in _NUMERIC_FUNCTIONS
    return is_literal or is_call or isinstance(node, ast.BinOp) or isinstance(getattr(node, "op", None), ast.USub)


def _compare(op, a, b, as_numbers):
    if isinstance(op, ast.Eq | ast.NotEq):
        is_equal = number(a) is not None and number(a) == number(b) if as_numbers else a == b
        return is_equal == isinstance(op, ast.Eq)
    if (number(a) is None) != (number(b) is None):
        return None
    return _ORDER[type(op)](a, b) if number(a) is None else _ORDER[type(op)](number(a), number(b))


def _truth(holds):
    return None if holds is None else str(holds).lower()


def evaluate(node, event):
    """`event` maps names to texts. None stands for an absent value."""
    match node:
        case ast.Name(name):
            return event.get(name)
        case ast.Constant(value):
            return value if isinstance(value, str) else plain(repr(value))
        case ast.BinOp(left, op, right):
            return _of_numbers(_ARITHMETIC[type(op)])(evaluate(left, event), evaluate(right, event))
        case ast.UnaryOp(ast.USub(), operand):
            return _of_numbers(operator.neg)(evaluate(operand, event))
        case ast.UnaryOp(ast.Not(), operand):
            return None if (value := evaluate(operand, event)) is None else _truth(not is_true(value))
        case ast.BoolOp(op, operands):
            values = [evaluate(operand, event) for operand in operands]
            settling = (value for value in values if value is not None and is_true(value) == isinstance(op, ast.Or))
            return next(settling, None if None in values else values[-1])
        case ast.IfExp(test, this, otherwise):
            return (
                None
                if (value := evaluate(test, event)) is None
                else evaluate(this if is_true(value) else otherwise, event)
            )
        case ast.Compare(left, [op], [right]):
            a, b = evaluate(left, event), evaluate(right, event)
            return None if None in (a, b) else _truth(_compare(op, a, b, _is_number(left) or _is_number(right)))
    values = [evaluate(argument, event) for argument in node.args]
    if node.func.id == "coalesce":
        return next((value for value in values if value is not None), None)
    return None if None in values else _FUNCTIONS[node.func.id](*values)
