"""Guesses whether a field holds secrets or personal data, by its name and by its values."""

import itertools
import re
from collections.abc import Collection, Sequence

PART_OF_NAME = re.compile("(first|last|given|family|sur)_?name$")
_MOST_JUDGED = 100
_PRIVATE_WORD = re.compile(
    r"(^|_)(card|cc|pan|iban|ssn|password|passwd|passphrase|pwd|secret|token|cookies?|authorization|email|phone"
    r"|credentials?|jwt|bearer|csrf|xsrf|cvv|cvc|otp|msisdn|imsi|imei"
    r"|(api|access|app|auth|client|license|private|secret|session|signing|subscription)_?key)(_|$)"
)
_PRIVATE_ENDING = re.compile(r"(^|_)(auth|pass|pin|sid|(?<!alert_)signature|(j|php)?sess(ion)?(_?(id|uuid))?)$")
_CREDENTIAL = re.compile(
    r"\b(eyJ[\w-]{8,}\.[\w-]{8,}\."  # a JSON Web Token
    r"|Bearer [\w.~+/-]{12,}|Basic [A-Za-z0-9+/]*\d[A-Za-z0-9+/]{7,}"
    r"|[a-z]k_(live|test)_\w{4,}|sk-[\w-]{16,}|gh[pousr]_\w{16,}|glpat-[\w-]{16,}|xox[a-z]-[\w-]{10,}"
    r"|A[KS]IA[A-Z0-9]{16}|AIza[\w-]{30,})"
    r"|PRIVATE KEY-----"
    r"|://[^\s/:@]*:[^\s/@]+@"  # a password in a URL
    r"|(?i:(password|passwd|secret|token|api_?key|sess(ion)?_?id|signature)=[^\s&]{4,})"
)
_MAIL_ADDRESS = re.compile(r"[^@\s/]+@[^@\s/]+\.[A-Za-z]{2,}")
_MAIL_ADDRESS_INSIDE = re.compile(r"\w(@|%40)[A-Za-z][\w-]*(\.[\w-]+)*\.[A-Za-z]{2,}\b")
_PERSONAL_NUMBER = re.compile(
    r"\d{3}-\d\d-\d{4}"  # a social security number
    r"|\+\d[\d ()-]{8,18}"  # a telephone number
    r"|[A-Z]{2}\d\d( ?[A-Z0-9]{4}){3,7}( ?[A-Z0-9]{1,3})?"  # an IBAN
)
_LOGIN = re.compile("(^|_)(user(_?name)?|login)$")
_FIRST_AND_LAST_NAME = re.compile(r"[^\W\d_]{2,}\.[^\W\d_]{2,}\d*")
_OF_PERSON = re.compile("billing|shipping|holder|contact|assignee|author|owner|driver|courier|operator|manager|doctor")
_CAPITALISED_WORDS = re.compile(r"[^\W\d_a-z][^\W\d_A-Z]+( [^\W\d_a-z][^\d\s]*){1,2}")
_LONG_WORD = re.compile(r"[A-Za-z0-9]{16,}")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


def has_private_name(words: str) -> bool:
    """Judge a field's name, which is in snake case."""
    return bool(_PRIVATE_WORD.search(words) or _PRIVATE_ENDING.search(words) or PART_OF_NAME.search(words))


def is_contact(text: str) -> bool:
    """Return whether a text is a mail address or a number that belongs to one person."""
    return bool(_MAIL_ADDRESS.fullmatch(text) or _PERSONAL_NUMBER.fullmatch(text))


def may_name_people(texts: Collection[str]) -> bool:
    """Return whether most of these different texts are two or three capitalised words."""
    return sum(bool(_CAPITALISED_WORDS.fullmatch(text)) for text in texts) > 0.7 * len(texts)


def are_private(words: str, texts: Sequence[str]) -> bool:
    """Judge a field's values. One credential is enough, but a form that chance can produce must be the usual one."""
    if any(_CREDENTIAL.search(text) or has_mail_address(text) for text in set(texts)):
        return True
    if _OF_PERSON.search(words) and may_name_people(set(texts)):
        return True
    judged = texts[:_MOST_JUDGED]
    return 2 * sum(_is_suspect(words, text) for text in judged) > len(judged)


def has_mail_address(text: str) -> bool:
    return bool(_MAIL_ADDRESS.fullmatch(text) or _MAIL_ADDRESS_INSIDE.search(text))


def _is_suspect(words: str, text: str) -> bool:
    is_key = words.split("_")[-1] == "key" and _UUID.search(text)
    is_name = _LOGIN.search(words) and _FIRST_AND_LAST_NAME.fullmatch(text)
    return bool(is_key or is_name or _is_card(text) or _PERSONAL_NUMBER.fullmatch(text) or _looks_random(text))


def _is_card(text: str) -> bool:
    """Return whether a text is the number of a card, by its length and its check digit."""
    digits = re.sub("[ -]", "", text)
    if not re.fullmatch(r"\d{13,19}", digits, re.ASCII):
        return False
    return sum(sum(divmod(int(digit) << (place % 2), 10)) for place, digit in enumerate(digits[::-1])) % 10 == 0


def _looks_random(text: str) -> bool:
    """Return whether a text has a long run in which digits and cases alternate more often than they do in names."""
    for word in _LONG_WORD.findall(text):
        pairs = list(itertools.pairwise(word))
        digit_changes = sum(first.isdigit() != second.isdigit() for first, second in pairs)
        case_changes = sum(first.islower() and second.isupper() for first, second in pairs)
        if digit_changes + case_changes >= len(word) / 4 or digit_changes >= 6:
            return True
    return False
