"""Finds the fields that name someone or something, such as a user or a product, and takes one field for each."""

import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass

from sketchd.cli.starter.field_profile import ENOUGH, FieldProfile, Kind, combinations
from sketchd.cli.starter.names import OF_ROUTING, any_word, brief_name, last_word, short_name
from sketchd.cli.starter.privacy import PART_OF_NAME, is_contact, may_name_people


class Entity(enum.IntEnum):
    """Lists what a field may name, the most telling first."""

    PERSON = enum.auto()
    DEVICE = enum.auto()
    CLIENT = enum.auto()
    TENANT = enum.auto()
    SESSION = enum.auto()
    PAGE = enum.auto()
    THING = enum.auto()
    UNKNOWN = enum.auto()


_NOUNS = {
    Entity.PERSON: last_word(
        "user enduser usr customer cust actor author visitor player member buyer principal identity sender "
        "subscriber passenger rider patient student employee viewer listener login email recipient anonymous distinct "
        "guest shopper learner cardholder payer requester reporter owner household msisdn imsi"
    ),
    Entity.DEVICE: last_word(
        "device sensor vehicle veh meter machine host computer station driver client serial imei vin mac"
    ),
    Entity.TENANT: last_word(
        "tenant org organization company merchant account workspace team project shop store seller "
        "provider vendor partner"
    ),
    Entity.SESSION: last_word("session"),
    Entity.THING: last_word(
        "product sku item article repo repository page title video track song content campaign query qname domain "
        "symbol ticker bucket table queue pod container image package signature rule term event action operation "
        "logger path resource issue group fingerprint ^key"
    ),
}
_IDENTIFIER = re.compile(
    r"(_?(display_|full_)?(id|identifier|uuid|guid|name|login|handle|slug|email|arn|number|no|code|hash))+$"
)
_OF_ONE_EVENT = any_word("request req trace span event message msg correlation transaction txn parent process thread")
_CLIENT_ADDRESS = any_word(r"client\w* src\w* source orig remote peer c")
_OTHER_ADDRESS = any_word(r"dst\w* dest destination resp target")
_OWN_ADDRESS = any_word("server s host local upstream backend sampler exporter hop next nexthop")
_PAGE_NAME = last_word("url uri path pathname page req request endpoint stem target")
_OTHER_URL = any_word("avatar image img icon logo referr?er html callback redirect file log process profile")
_NO_ENTITY = last_word(r"\w*agent version (postal|zip)_code")
_PERSONS_ID = re.compile(
    "(^|_)(user|customer|actor)_((pseudo|alternate|external|anonymous|unique|hashed)_id|token|key)$"
)
_MAYBE_PERSON = last_word("uid src from(_address|_number)? by")
_DOMAIN = re.compile(r"([a-z0-9_-]+\.){2,}[a-z]{2,}\.?")
_WHOLE_NAME = re.compile("(display|full|real)_?name$")
_TWO_NAMES = re.compile(r"\S+ \S")
_FEW = 10


@dataclass(frozen=True, slots=True)
class NamedEntity:
    entity: Entity
    field: FieldProfile
    can_be_listed: bool
    """This is true if a list of its commonest values says something, and shows nothing private."""

    @property
    def is_evident(self) -> bool:
        """This is true if the field's name says that it names something."""
        return self.entity != Entity.UNKNOWN or _is_identifier(self.field)


def find_entities(fields: Sequence[FieldProfile]) -> list[NamedEntity]:
    """Return the entities, the most telling first."""
    groups: dict[tuple[Entity, str], list[FieldProfile]] = {}
    for field in fields:
        if field.share >= 0.25 and not field.is_constant and (entity := _entity_of(field, fields)):
            groups.setdefault((entity, "" if entity == Entity.PAGE else _noun(field)), []).append(field)
    best = [(entity, _most_readable(group)) for (entity, _), group in groups.items()]
    best.sort(key=lambda pair: (pair[1].share < 0.5, has_few(pair[1]), pair[0], *_preference(pair[1])))
    chosen: list[tuple[Entity, FieldProfile]] = []
    for entity, field in best:
        if not any(_are_the_same(field, other) for _, other in chosen):
            chosen.append((entity, field))
    return [NamedEntity(entity, readable(field), _is_worth_listing(entity, field)) for entity, field in chosen]


def _is_worth_listing(entity: Entity, field: FieldProfile) -> bool:
    if entity == Entity.DEVICE:  # most report at one rate
        return not field.is_private and field.is_skewed
    if entity == Entity.PAGE:  # a route has neither a query nor numbers
        routes = {re.sub(r"[?#].*|/(\d+|[\da-f-]{12,})(?![\w.-])", "", text) for text in field.counts}
        return not field.is_private and len(routes) < max(0.9 * len(field.texts), ENOUGH)
    return not field.is_private and field.repeats and not (entity == Entity.UNKNOWN and may_name_people(field.counts))


def has_few(field: FieldProfile) -> bool:
    """Tell whether a field has so few values that counting them says nothing."""
    return field.distinct <= _FEW and len(field.texts) >= _FEW * field.distinct


def _preference(field: FieldProfile) -> tuple[float, ...]:
    """Order the fields of one sort. Behind a proxy, a client's address says more than the peer's."""
    is_client = bool(re.search("client_?(ip|addr)", field.words))
    is_readable = not field.words.endswith("id") or not field.is_generated
    return field.is_private, not field.repeats, -round(field.share, 1), not is_client, not is_readable, -field.distinct


def readable(field: FieldProfile) -> FieldProfile:
    """Replace a field that is of little use as it stands by one that is derived from it."""
    name = brief_name(field.path)
    if field.kind == Kind.ADDRESS_BYTES:
        return field.derived(f"{name}_ip", "ip({})")
    if field.kind == Kind.ADDRESS and re.fullmatch(r"[\d.]+:\d+", field.texts[0]):  # with its port
        return field.derived(f"{name}_ip", "ip({})")
    if field.kind == Kind.URL:
        url = 'extract({}, " ([^ ]+)")' if " " in field.texts[0] else "{}"  # the former is a request line
        return field.derived(f"{name}_route", f"route(url_path({url}))")
    return field


def _noun(field: FieldProfile) -> str:
    """Return what a field is the id or the name of, as "actor" for actor.id and actor.login."""
    name = short_name(field.path)
    return _IDENTIFIER.sub("", name) or name


def _is_identifier(field: FieldProfile) -> bool:
    return short_name(field.path).endswith(("_id", "_name", "_code"))


def _entity_of(field: FieldProfile, fields: Sequence[FieldProfile]) -> Entity | None:
    noun = _noun(field)
    named = next((entity for entity, nouns in _NOUNS.items() if nouns.search(noun) or nouns.search(field.words)), None)
    may_be_person = _MAYBE_PERSON.search(field.words) or all(map(is_contact, field.counts))
    if not named and (_PERSONS_ID.search(field.words) or (may_be_person and field.repeats)):
        named = Entity.PERSON
    is_whole_name = _WHOLE_NAME.search(field.words) or all(map(_TWO_NAMES.match, field.counts))
    is_real_name = PART_OF_NAME.search(field.words) or (named == Entity.PERSON and is_whole_name)
    if noun in ("id", "uuid") or is_real_name or OF_ROUTING.search(field.words):
        return None
    is_whole_number = field.kind == Kind.NUMBER and not field.has_fractions
    if field.is_in_array:
        return named if named == Entity.THING and (field.kind == Kind.NAME or is_whole_number) else None
    if field.kind in (Kind.ADDRESS, Kind.ADDRESS_BYTES):
        if _OTHER_ADDRESS.search(field.words):
            return Entity.THING
        return Entity.CLIENT if _CLIENT_ADDRESS.search(field.words) or not _OWN_ADDRESS.search(field.words) else None
    if field.kind == Kind.URL:
        owner = field.words.rpartition("_")[0]
        is_link = any(_noun(other) == owner != other.words for other in fields) and not _PAGE_NAME.search(owner)
        is_page = _PAGE_NAME.search(field.words) and not _OTHER_URL.search(field.words) and not is_link
        return Entity.PAGE if is_page else None
    if not (field.kind == Kind.NAME or is_whole_number) or _NO_ENTITY.search(field.words):
        return None
    if "host" in noun and field.is_generated:  # one of a service's replicas
        return None
    if _OF_ONE_EVENT.search(noun) and field.words.endswith("id") and named != Entity.PERSON:
        return None
    is_device = named == Entity.DEVICE and noun != "serial"  # one that never repeats is a product's
    if named and (named == Entity.PERSON or is_device or field.repeats):
        is_count = is_whole_number and named > Entity.TENANT and noun == short_name(field.path)  # as in page: 2
        is_flag = is_whole_number and field.counts.keys() <= {"0", "1"}  # as in new_user: 1
        return None if is_count or is_flag else named
    return _entity_by_values(field)


def _entity_by_values(field: FieldProfile) -> Entity | None:
    """Judge a field whose name is not known. What returns is an entity, and what reports at one rate is a device."""
    is_id = _is_identifier(field)
    if not (is_id or field.kind == Kind.NAME) or field.returning_share < 0.2:
        return None
    if field.distinct > _FEW and all(map(_DOMAIN.fullmatch, field.counts)):
        return Entity.THING
    mean = len(field.texts) / field.distinct
    if is_id and field.distinct > 2 and mean >= 5 and max(field.counts.values()) <= mean + max(mean**0.5, 2):
        return Entity.DEVICE
    is_varied = field.distinct > _FEW or len(field.texts) < ENOUGH
    return Entity.UNKNOWN if is_varied and mean >= 2 else None


def _most_readable(group: Sequence[FieldProfile]) -> FieldProfile:
    """Take a name rather than a number or a UUID, unless it is private, or tells fewer apart."""
    most_distinct = max(field.distinct for field in group)

    def rank(field: FieldProfile) -> tuple[float, ...]:
        is_id = field.kind == Kind.NUMBER or field.words.endswith("id")
        tells_apart = field.kind == Kind.URL or field.distinct >= 0.95 * most_distinct
        return round(field.share, 1), tells_apart, not field.is_private, not is_id, -len(field.path)

    return max(group, key=rank)


def _are_the_same(field: FieldProfile, other: FieldProfile) -> bool:
    return field.repeats and field.distinct == other.distinct == combinations([field, other])
