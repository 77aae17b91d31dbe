"""Parses the formats of a time that are rarer than the usual form of ISO 8601."""

import contextlib
import email.utils
import re
from datetime import UTC, datetime, timedelta, tzinfo

_LONGEST = 100
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CLOCK = r"\d\d?:\d\d(?::\d\d)?"
_ZONE = r"(?: ?[-+]\d{4}| (?:UTC?|GMT|Z|[ECMP][SD]T))?"
_COMMON_LOG = re.compile(rf"\[?(\d\d?)/({_MONTH})/(\d{{4}}):({_CLOCK})({_ZONE})\]?", re.IGNORECASE)
_RFC_2822 = re.compile(
    rf"(?:[a-z]{{3,9}},? +)?(\d\d?[ -]{_MONTH}[ -]\d{{4}}|{_MONTH} \d\d?,? \d{{4}})"
    rf"(?:,? ({_CLOCK})({_ZONE}))?(?: \(.*\))?",
    re.IGNORECASE,
)
_CTIME = re.compile(rf"[a-z]{{3}} ({_MONTH} +\d\d?) ({_CLOCK})({_ZONE}) (\d{{4}})", re.IGNORECASE)
_TWELVE_HOURS = re.compile(r"(?<![\d:])(1[0-2]|0?[1-9])(:\d\d(?::\d\d(?:\.\d+)?)?)\s?([AP])M\b", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)(?:[Tt ]\d.*|\d{6})?")
_YEAR_FIRST = re.compile(r"(\d{4})[/.-](\d\d?)[/.-](\d\d?)(?:[Tt ](\d\d?)(?=:))?")
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?([/.-])\d\d?\1(?:\d{4}|\d\d)(?:[ T,].*)?")


def is_ambiguous(text: str) -> bool:
    """Return whether a date is written in a form that may have the day or the month first.

    Even 31/01/2024 counts. If it were read, only the first twelve days of each month would be rejected.
    """
    return _DAY_OR_MONTH_FIRST.fullmatch(text.strip()) is not None


def date_ms(text: str, pattern: str | None, zone: tzinfo) -> int | None:
    """Parse a time into milliseconds since the epoch, or return None. `zone` applies to a time that names none."""
    if len(text) > _LONGEST:
        return None
    with contextlib.suppress(ValueError, OverflowError):
        moment = datetime.strptime(text.strip(), pattern) if pattern else _guess(text.strip())
        if moment is not None:
            if moment.tzinfo is None:  # strptime reads %Z and forgets it
                named = pattern and "%Z" in pattern and re.search("UTC|GMT", text)
                moment = moment.replace(tzinfo=UTC if named else zone)
            return (moment - _EPOCH) // timedelta(milliseconds=1)
    return None


def _guess(text: str) -> datetime | None:
    text = _TWELVE_HOURS.sub(lambda clock: f"{int(clock[1]) % 12 + 12 * (clock[3] in 'Pp'):02}{clock[2]}", text)
    if stamped := _CTIME.fullmatch(text):
        return _from_mail(f"{stamped[1]} {stamped[4]}", stamped[2], stamped[3])
    if date := _YEAR_FIRST.match(text):
        hour = f"T{date[4]:0>2}" if date[4] else ""
        text = f"{date[1]}-{date[2]:0>2}-{date[3]:0>2}{hour}{text[date.end() :]}"
    if _ISO.fullmatch(text):
        text = re.sub(r"\[[\w/+-]+\]$|(?<=[-+]\d{4}) [A-Z]{3,5}$", "", text)  # Java's and Go's, after the offset
        text = re.sub(r" ?(?:UTC|GMT)$", "Z", text)
        return datetime.fromisoformat(f"{text[:8]}T{text[8:]}" if text.isdigit() and len(text) > 8 else text)
    if logged := _COMMON_LOG.fullmatch(text):
        return _from_mail(" ".join(logged.groups()[:3]), logged[4], logged[5])
    if mailed := _RFC_2822.fullmatch(text):
        return _from_mail(re.sub("[-,]", " ", mailed[1]), mailed[2] or "00:00", mailed[3] or "")
    return None


def _from_mail(date: str, clock: str, zone: str) -> datetime:
    return email.utils.parsedate_to_datetime(f"{date} {clock} {zone.replace('-0000', '+0000')}")
