"""Answers the API's requests for a range of time. They are worked out on the request's own thread."""

import contextlib
import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from http import HTTPStatus

import numpy as np

from sketchd.config.compile.plan import Plan
from sketchd.config.model.values import parse_duration
from sketchd.config.problems import quoted
from sketchd.engine.gaps.gaps import Reason
from sketchd.engine.recording.bookmark import Hole, Why
from sketchd.engine.view import Estimates
from sketchd.history.keeper import Keeper
from sketchd.history.question import NOW, Moment, Question, RangeError, UnavailableError, format_time
from sketchd.history.sums import RangeSums
from sketchd.serve.api.listing import OVERFLOWING, Json
from sketchd.serve.api.parameters import Labels, Parameters, check_labels
from sketchd.serve.errors import HttpError
from sketchd.serve.status import StatusHolder

RANGE_PARAMETERS = ("from", "to")
OTHER_RANGE = ("other_from", "other_to")
MAX_ANSWERS = 50_000
NO_SUCH_KEY = "No key with these labels has events in this range."
_LATEST_MS = 253_402_300_800_000  # the year 10000
_FEWEST_MS_DIGITS = 12  # a shorter number is likely to be in seconds
_WARNINGS = {
    Why.NOT_KEPT: "The history does not have the events{times}.",
    Why.UNREAD: "Events{times} may be in records that the sketch has not read.",
    Why.BEHIND: "sketchd has not caught up with Kafka, so events{times} may be missing.",
    Why.DELAYED: 'Events often come later than the stream\'s "delay", so some{times} may still be on their way.',
    Why.KAFKA: "Events{times} may be in records that were lost.",
    Why.FIELD: "Events{times} may have lacked a field that the sketch needs.",
    Why.FILE: "The history file has lost events{times}.",
}
_MOST_WARNINGS = 10


def ask_range(status_holder: StatusHolder, plan: Plan, question: Question) -> RangeSums:
    """Add up a sketch's history for a question. Raises HttpError."""
    with _history(status_holder, plan) as history:
        return history.read(status_holder.queries.ask(lambda _: history.present(plan, question)), question)


def ask_in_parts(status_holder: StatusHolder, plan: Plan, whole: Question) -> Callable[[Question], RangeSums]:
    """Return a function that answers for parts of a question's range, all as of one moment. Both raise HttpError."""
    with _history(status_holder, plan) as history:
        present = status_holder.queries.ask(lambda _: history.present(plan, whole))

    def ask(part: Question) -> RangeSums:
        with _history(status_holder, plan) as history:
            return history.read(replace(present, edges_ms=part.edges_ms(now_ms=present.edges_ms[-1])), part)

    return ask


@contextlib.contextmanager
def _history(status_holder: StatusHolder, plan: Plan) -> Iterator[Keeper]:
    if not plan.sketch.retain_ms or status_holder.history is None:
        raise HttpError(f'sketch {quoted(plan.name)} keeps no history. Give it "retain", as in "retain: 7d".')
    try:
        yield status_holder.history
    except RangeError as error:
        raise HttpError(str(error)) from None
    except UnavailableError as error:
        raise HttpError(str(error), HTTPStatus.SERVICE_UNAVAILABLE) from None


def is_range(parameters: Parameters) -> bool:
    return any(name in parameters.query for name in (*RANGE_PARAMETERS, *OTHER_RANGE))


def question_of(
    parameters: Parameters, selections: Sequence[Labels], names: tuple[str, str] = RANGE_PARAMETERS
) -> Question:
    if not parameters.one(names[0]):
        raise HttpError(f'parameter "{names[0]}" is missing. Give the start of the range, as in {names[0]}=now-1h.')
    start, end = (_moment(name, parameters.one(name) or "now") for name in names)
    return Question(start=start, end=end, selections=selections)


def about(sums: RangeSums, reply: Json) -> Json:
    """Add the range to a reply, and warn of the events that it lacks."""
    from_ms, to_ms = int(sums.edges_ms[0]), int(sums.edges_ms[-1])
    warnings = hole_warnings(sums.holes, from_ms, to_ms)
    if (sums.reasons & Reason.OVERFLOWED.value).any():
        warnings.append(OVERFLOWING)
    if any(labels and not sums.keys_of(number) for number, labels in enumerate(sums.question.selections)):
        warnings.append(NO_SUCH_KEY)
    times = {"clock_ms": sums.clock_ms, "from_ms": from_ms, "to_ms": to_ms}
    return times | reply | {"warnings": list(dict.fromkeys([*reply.get("warnings", []), *warnings]))}


def hole_warnings(holes: Sequence[Hole], from_ms: int, to_ms: int) -> list[str]:
    warnings = []
    for hole in holes:
        since = f" from {format_time(hole.from_ms)}" if hole.from_ms > from_ms else ""
        until = f" up to {format_time(hole.until_ms + 1)}" if hole.until_ms + 1 < to_ms else ""
        warnings.append(_WARNINGS[hole.why].format(times=since + until or " of this range"))
    return list(dict.fromkeys(warnings))[:_MOST_WARNINGS]


def estimates_of(sums: RangeSums) -> Estimates:
    """Return the answers of a question of one step that is grouped by all labels, as a view has them."""
    return Estimates(sums.plan, sums.answers(), sums.packed_labels, reasons=sums.reasons)


def divided(question: Question, plan: Plan, parameters: Parameters) -> Question:
    """Return a question with the request's `step` and `group_by`."""
    group_by, step = parameters.many("group_by"), parameters.one("step")
    check_labels(plan, group_by)
    try:
        return replace(question, step_ms=parse_duration(step) if step else None, group_by=group_by)
    except ValueError as error:
        raise HttpError(f'"step" cannot be {quoted(step)}: {error}.') from None


def merged(sums: RangeSums) -> Json:
    """List the answers by their groups' labels, and those of one group by time."""
    answers, method, labels = sums.answers(), sums.plan.method, sums.labels()
    if len(answers) > MAX_ANSWERS:
        limit = f"that is {len(answers):,} series, and the limit is {MAX_ANSWERS:,}."
        raise HttpError(f'{limit} Ask for fewer keys, or for a longer "step".')
    steps, groups = np.divmod(answers.sketch_index, max(sums.groups, 1))
    edges_ms, texts, reasons = sums.edges_ms.tolist(), answers.label.to_strings(), sums.reasons[answers.sketch_index]
    variances = answers.variance if method.has_variance else np.full(len(answers), np.nan)
    figures = np.column_stack([answers.estimate, variances, answers.lower, answers.upper]).tolist()
    series: list[Json] = [
        {"labels": labels[group] | ({method.label: text} if method.label else {})}
        | ({"from_ms": edges_ms[step], "to_ms": edges_ms[step + 1]} if sums.question.step_ms else {})
        | dict(zip(("estimate", "variance", "lower", "upper"), row, strict=True))
        | ({"incomplete": Reason(reason).labels} if reason else {})
        for step, group, text, row, reason in zip(
            steps.tolist(), groups.tolist(), texts, figures, reasons.tolist(), strict=True
        )
    ]
    series.sort(key=lambda one: [one["labels"][label] for label in sums.question.group_by])
    return {"keys": sums.keys_of(0), "series": series}


def _moment(name: str, text: str) -> Moment:
    try:
        if text == "now":
            return NOW
        if text.startswith("now-"):
            return Moment(-parse_duration(text.removeprefix("now-")))
        if re.fullmatch(r"[0-9]{1,15}", text):
            if int(text) < _LATEST_MS and (len(text) >= _FEWEST_MS_DIGITS or not int(text)):
                return Moment.at(int(text))
        elif (time := datetime.datetime.fromisoformat(re.sub(r"(?<=:\d\d) |(?<=\.\d\d\d) ", "+", text))).tzinfo:
            return Moment.at(round(time.timestamp() * 1000))  # an unescaped + has become a space in the URL
    except (ValueError, OverflowError):
        pass
    forms = "now, now-1h, milliseconds since 1970, or a time with its zone, such as 2026-03-01T14:05Z"
    raise HttpError(f"{quoted(name)} cannot be {quoted(text)}: expected {forms}.")
