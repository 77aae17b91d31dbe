"""Opens and closes the gaps of sketches whose events lack a field that they need."""

from collections.abc import Mapping

from msgspec.structs import replace

from sketchd.config.compile.sketch_spec import SketchSpec
from sketchd.engine.gaps.entries import GapEntry, SketchScope
from sketchd.engine.gaps.gaps import FOREVER, Cause, Gap
from sketchd.engine.gaps.ledger import GapLedger
from sketchd.events.field_presence import Presence


def follow_presence(
    ledger: GapLedger, specs: Mapping[str, SketchSpec], field: str, presence: Presence, now_ms: int
) -> None:
    """Note what a live reader now knows of a field. It may say the same again and again."""
    if presence == Presence.PRESENT:
        _note_return(ledger, field, now_ms)
    elif presence == Presence.VANISHED:
        ledger.seen_fields.discard(field)  # so that a sketch that is added after a restart is marked too
        _open(ledger, specs, _gap(Cause.VANISHED_FIELD, field, now_ms))
    elif field not in ledger.seen_fields:
        _open(ledger, specs, _gap(Cause.UNSEEN_FIELD, field, now_ms))


def follow_backfill(
    ledger: GapLedger, specs: Mapping[str, SketchSpec], field: str, presence: Presence, backfill: GapEntry
) -> None:
    """Note what a backfill has found. A field that is absent from the first records may only have been added later."""
    if presence == Presence.VANISHED:
        gap = _ended(_gap(Cause.VANISHED_FIELD, field, backfill.gap.noticed_ms), backfill.gap.until_ms)
        _open(ledger, {name: specs[name] for name in ledger.names_in(backfill.scope)}, gap)


def _note_return(ledger: GapLedger, field: str, now_ms: int) -> None:
    ledger.seen_fields.add(field)
    lasting = [entry for entry in ledger.entries if entry.gap.field == field and entry.gap.until_ms == FOREVER]
    if lasting:
        ledger.close(lasting.__contains__)
    for entry in lasting:
        if entry.gap.cause == Cause.VANISHED_FIELD:
            ledger.add(_ended(entry.gap, now_ms), entry.scope)


def _open(ledger: GapLedger, specs: Mapping[str, SketchSpec], gap: Gap) -> None:
    for name, spec in specs.items():
        expected = spec.expected_fields.get(gap.field)
        is_marked = any(entry.gap.id == gap.id for entry in ledger.entries_of(name))
        if expected and not is_marked and not (expected.may_be_rare and gap.cause == Cause.UNSEEN_FIELD):
            ledger.add(replace(gap, only_adds=expected.only_skips), SketchScope.named(name))


def _gap(cause: Cause, field: str, now_ms: int) -> Gap:
    return Gap(id=f"field {field}", cause=cause, topic="", noticed_ms=now_ms, until_ms=FOREVER, field=field)


def _ended(gap: Gap, until_ms: int) -> Gap:
    return replace(gap, id=f"{gap.id} until {until_ms}", until_ms=until_ms)
