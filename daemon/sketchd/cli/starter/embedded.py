"""Derives fields from values that are embedded in text, such as an address in a log's message."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from sketchd.cli.starter.field_profile import FieldProfile, Kind
from sketchd.cli.starter.names import brief_name, last_word

MESSAGE = last_word("message msg body payload log")
_PERCENTAGE = r"^([\d.]+) ?%$"
_KEY = re.compile(r"(?:^|[ ,])([A-Za-z]\w*)=[^ ,;]", re.ASCII)
_USUAL_PARTS = {
    "level": (r"\b(DEBUG|INFO|NOTICE|LOG|WARN|WARNING|ERROR|CRITICAL|FATAL|PANIC)\b", 0.5),
    "address": (r"(?:^|[ \[(@=:])(\d+[.]\d+[.]\d+[.]\d+)(?:$|[ \]),:])", 0.5),
    "duration": (r"\b(?:duration|took|elapsed):? ([\d.]+ ?(?:ms|s))\b", 0.2),
}  # each with the share of the events that must have it
_LEAST_SHARE_OF_KEY = 0.2
_MOST_KEYS = 12


def embedded_fields(fields: Sequence[FieldProfile]) -> Iterator[FieldProfile]:
    for field in (one for one in fields if not one.is_in_array):
        if field.kind == Kind.NAME:
            yield from _extracted(field, f"{brief_name(field.path)}_value", _PERCENTAGE, 0.9 * field.share)
        elif field.kind == Kind.FREE_TEXT and MESSAGE.search(field.words):
            yield from (part for part in _parts_of(field) if not any(_tells(one, part) for one in fields))


def _parts_of(message: FieldProfile) -> Iterator[FieldProfile]:
    keys = Counter(key for text in message.texts for key in _KEY.findall(text))
    pairs = {key: (f'(?:^|[ ,]){key}=([^ ,;"]+)', _LEAST_SHARE_OF_KEY) for key, _ in keys.most_common(_MOST_KEYS)}
    for name, (pattern, least_share) in (_USUAL_PARTS | pairs).items():
        yield from _extracted(message, name, pattern, least_share)


def _tells(field: FieldProfile, part: FieldProfile) -> bool:
    """Tell whether a field of the event already has what a part of its message would."""
    return field.kind == part.kind and (part.kind == Kind.ADDRESS or field.words.endswith(part.words))


def _extracted(field: FieldProfile, name: str, pattern: str, least_share: float) -> Iterator[FieldProfile]:
    """Yield what a pattern finds in a field, if it finds it in that share of the events."""
    matches = list(map(re.compile(pattern, re.ASCII).search, field.texts))
    texts = [match[1] for match in matches if match]
    if (share := field.share * len(texts) / len(matches)) >= least_share:
        derived = field.derived(name, f"extract({{}}, {json.dumps(pattern)})")
        events = field.events[list(map(bool, matches))]
        yield replace(derived, texts=texts, events=events, share=share, has_empty_text=False)
