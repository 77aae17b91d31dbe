"""Applies regular expressions to whole arrays of text. Arrow does the work, with RE2, in time linear in the text."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.columnar.arrow import compute, strings_of
from sketchd.columnar.strings import StringArray

_TOKEN = re.compile(r"\\Q.*?(?:\\E|\Z)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]])*\]|(\((?:\?P?<[^>]+>|(?!\?)))", re.DOTALL)
"""Matches the opening of a capturing group as its own group 1, and whatever else may hold a parenthesis."""


def has_match(pattern: str, texts: StringArray) -> Mask:
    return np.array(compute("match_substring_regex", texts, pattern=pattern), np.bool_)


def groups_of(pattern: str, texts: StringArray, numbers: Sequence[int]) -> tuple[Mask, list[StringArray]]:
    """Mark the texts that have a match, and return these groups of the first match. Group 0 is all of it.

    A group that took no part, or whose text has no match, is empty.
    """
    if not numbers:
        return has_match(pattern, texts), []
    found = compute("extract_regex", texts, pattern=_naming_only(pattern, numbers))
    return np.array(found.is_valid(), np.bool_), [strings_of(found.field(f"g{number}")) for number in numbers]


def substituted(pattern: str, replacement: str, texts: StringArray) -> StringArray:
    """Replace every match. In the replacement, \\1 stands for the first group."""
    return strings_of(compute("replace_substring_regex", texts, pattern=pattern, replacement=replacement))


def _naming_only(pattern: str, numbers: Sequence[int]) -> str:
    """Name these groups and make the others capture nothing, because Arrow wants a name for each that does."""
    counter = itertools.count(1)

    def rewritten(token: re.Match[str]) -> str:
        if token[1] is None:
            is_open_quote = token[0].startswith("\\Q") and not token[0].endswith("\\E")
            return token[0] + "\\E" if is_open_quote else token[0]
        return f"(?P<g{number}>" if (number := next(counter)) in numbers else "(?:"

    pattern = _TOKEN.sub(rewritten, pattern)
    return f"(?P<g0>{pattern})" if 0 in numbers else pattern
