"""Finds the field that says whether an event went wrong, and the test that tells."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.cli.starter.field_profile import FieldProfile, Kind, values_by_event
from sketchd.cli.starter.names import any_word, last_word, snake_case

_HTTP_NAME = last_word(r"\w*status \w*code response")
_RESULT_NAME = last_word(r"\w*status state \w*result outcome action decision disposition verdict conclusion")
_CODE_NAME = last_word(
    "(^|exit_|err_|error_|grpc_|response_|result_|return_|status_)code status errno rcode rcode_name errors error_count"
)
_LEVEL_NAME = last_word("level levelname loglevel lvl severity severity_text priority")
_OF_ALERT = last_word("(rule|signature|alert)(_?(name|id))?")
_SUCCESS_NAME = last_word("ok success successful succeeded passed")
_ERROR_NAME = last_word(
    r"err error failed failure exception (err|error|exception|failure)_(code|type|class|name|reason|message|msg)"
)
_FLAG_NAME = last_word(
    "click clicked converted conversion purchased fraud fraudulent churn churned cancell?ed refunded won hit spam"
)
_FAILURE = any_word(
    r"err error errored fail failed failure denied deny declined reject rejected refused timeout timed_out block "
    r"blocked drop dropped bounce bounced undelivered aborted crashed exception unsuccessful errors invalid "
    r"^down$ unhealthy unavailable out_of_memory oom(_?killed)?"
)
_GIVEN_UP = re.compile("^(expired|undeliverable|lost|killed|evicted)$")  # alone, these are often an ordinary end
_SUCCESS = any_word(
    "ok success successful succeeded complete completed done finished pass passed delivered ^delivery$ approved "
    "^up$ healthy ^(allow|allowed|accept|permit)$"
)
_NO_SUCCESS = re.compile(rf"{_FAILURE.pattern}|(^|_)not?_")
_SEVERE_LEVELS = {"e", "f", "err", "error", "severe", "crit", "critical", "fatal", "panic", "alert", "emerg"}
_MILD_LEVELS = {"d", "i", "w", "trace", "verbose", "debug", "info", "information", "notice", "log", "warn", "warning"}
_MOST_OUTCOMES = 40


@dataclass(frozen=True, slots=True)
class Outcome:
    field: FieldProfile
    failure: Any
    """An event went wrong if its field meets this condition."""
    is_in_all: bool = False
    """If this is true, an event without the field went well. Otherwise it is of another kind, and does not count."""
    endings: list[str] | None = None
    """If this is set, only the events with these values count. The others tell of work that has not ended."""

    def follows_from(self, label: FieldProfile) -> bool:
        """Tell whether a label's values tell the outcome, as LOGIN and LOGIN_ERROR do."""
        pairs = values_by_event([label, self.field], label.events)
        seen = {(name, bool(value) if self.is_in_all else value) for name, value in pairs}
        return len(seen) == label.distinct and len({value for _, value in seen}) > 1


def find_outcome(fields: Sequence[FieldProfile]) -> Outcome | None:
    return min(_outcomes(fields), key=_may_miss_failures, default=None)


def find_flag(fields: Sequence[FieldProfile]) -> FieldProfile | None:
    """Find an outcome that is no failure: a yes or no, such as whether an offer was clicked."""
    named = (field for field in fields if _FLAG_NAME.search(field.words) and not field.is_in_array)
    return next(filter(_is_yes_or_no, named), None)


def _is_yes_or_no(field: FieldProfile) -> bool:
    return {text.lower() for text in field.counts} <= {"true", "false", "0", "1"}


def _may_miss_failures(outcome: Outcome) -> bool:
    """Tell whether failures may pass unseen, because they too get a 200, or get no answer and so no status, or 0."""
    is_unanswered = "0" in outcome.field.counts and _http_status(outcome.field) is not None
    return is_unanswered or (outcome.field.is_constant and not outcome.is_in_all)


def _outcomes(fields: Sequence[FieldProfile]) -> Iterator[Outcome]:
    own = sorted((field for field in fields if not field.is_in_array), key=_rank)
    tests: list[Callable[[FieldProfile], Any]] = [_http_status, _result_word, _truth, _return_code]
    if not any(_OF_ALERT.search(field.words) and field.share > 0.9 for field in own):  # its level tells of no failure
        tests.append(_level)
    for least_share, test, field in itertools.product((0.5, 0.2), tests, own):
        if field.share >= least_share and field.distinct <= _MOST_OUTCOMES and (failure := test(field)) is not None:
            if isinstance(failure, list) and field.is_private:  # the config would show its values
                continue
            is_flag = failure is True and field.share < 0.5  # it is set only when something has failed
            yield Outcome(field, failure, is_in_all=is_flag, endings=_endings(field, failure))
    for field in own:
        if field.share < 0.5 and _ERROR_NAME.search(field.words):
            present = {"ne": ["", None]} if field.has_empty_text else {"exists": True}
            yield Outcome(field, True if field.kind == Kind.TRUTH else present, is_in_all=True)


def _rank(field: FieldProfile) -> tuple[float, ...]:
    return -field.share, field.words.endswith("action"), field.depth, not _RESULT_NAME.search(field.words)


def _http_status(field: FieldProfile) -> Any:
    if field.kind != Kind.NUMBER or not _HTTP_NAME.search(field.words):
        return None
    is_status = ((field.numbers >= 100) & (field.numbers < 600)).mean() > 0.9
    if not is_status or not np.isin(field.numbers, (200, 201, 202, 204)).any():
        return None
    return {"prefix": "5"} if np.isnan(field.numbers).any() else {"gte": 500}


def _result_word(field: FieldProfile) -> Any:
    """Find failures by their words. In a field of any name, each needs its success, as job.failed has job.done."""
    if field.kind != Kind.NAME:
        return None
    failures, successes = _matching(field, _FAILURE), _successes(field)
    failures += _matching(field, _GIVEN_UP) if failures and successes else []
    if not _RESULT_NAME.search(field.words):
        subjects = {_subject(text) for text in successes if text.lower() != "up"}  # that may be a direction
        return [text for text in failures if _subject(text) in subjects] or None
    if successes and len(failures) + len(successes) == field.distinct and not field.is_private:
        return {"ne": successes}  # a sample lacks the rarer ways to fail
    return failures if 0 < len(failures) < field.distinct else None


def _endings(field: FieldProfile, failure: Any) -> list[str] | None:
    """List the failures and their successes, if the field has other values too, such as "queued"."""
    if not isinstance(failure, list) or _LEVEL_NAME.search(field.words):
        return None
    subjects = {_subject(text) for text in failure}
    successes = [text for text in _successes(field) if _subject(text) in subjects]
    return successes + failure if 0 < len(successes) < field.distinct - len(failure) else None


def _matching(field: FieldProfile, words: re.Pattern[str]) -> list[str]:
    return sorted(text for text in field.counts if words.search(snake_case(text)))


def _successes(field: FieldProfile) -> list[str]:
    return [text for text in _matching(field, _SUCCESS) if not _NO_SUCCESS.search(snake_case(text))]


def _subject(text: str) -> str:
    return _SUCCESS.sub("_", _FAILURE.sub("_", _GIVEN_UP.sub("_", snake_case(text)))).strip("_")


def _truth(field: FieldProfile) -> Any:
    if not _is_yes_or_no(field):
        return None
    return False if _SUCCESS_NAME.search(field.words) else True if _ERROR_NAME.search(field.words) else None


def _return_code(field: FieldProfile) -> Any:
    [(usual, count)] = field.counts.most_common(1)
    if not _CODE_NAME.search(field.words) or 2 * count < len(field.texts):
        return None
    if usual == "0" and field.words != "status":
        return {"ne": 0}
    return {"ne": usual} if re.fullmatch("(?i)00+|ok|no_?error|success", usual) else None


def _level(field: FieldProfile) -> Any:
    spellings = {text.lower() for text in field.counts}
    has_only_levels = len(spellings) > 1 and spellings <= _MILD_LEVELS | _SEVERE_LEVELS
    if not (_LEVEL_NAME.search(field.words) or has_only_levels):
        return None
    if "30" in field.counts and field.counts.keys() <= {"10", "20", "30", "40", "50", "60"}:  # pino's and Bunyan's
        return {"gte": 50}
    if field.counts.most_common(1)[0][0] == "6" and field.counts.keys() <= set("01234567"):  # syslog's
        return {"lte": 3}
    mild = field.counts.most_common(1)[0][0]
    if mild.lower() not in _MILD_LEVELS:  # where most events are errors, their share says nothing
        return None
    spelled = str.upper if mild.isupper() else str.title if mild.istitle() else str.lower
    usual = ("e", "f") if len(mild) == 1 else ("error", "critical", "fatal")
    return sorted({*map(spelled, usual), *(text for text in field.counts if text.lower() in _SEVERE_LEVELS)})
