"""Works out what a sketch lacks if release 0.1.0 has stored it, since that release did not note missing events."""

from sketchd.columnar.id_table import NO_ID
from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.completeness import Completeness
from sketchd.engine.gaps.gaps import late_start
from sketchd.engine.keyed.keys import Keys


def infer_completeness(plan: Plan, keys: Keys, completeness: Completeness, since_ms: int, *, joined_late: bool) -> None:
    """Add to `completeness` and to the loaded `keys` all that may be missing, by what that release did store."""
    ids, sketch = keys.ids(), plan.sketch
    if joined_late:
        completeness.add(late_start("", None, since_ms))
    if plan.takes_retractions and sketch.idle_ms:  # that release dropped idle keys with all that they held
        completeness.add(late_start("", None, int(keys.seen_ms[ids].max(initial=0)) or since_ms))
    if (overflow := keys.overflow_id()) != NO_ID and sketch.by:
        pane = int(keys.newest_pane[overflow])
        completeness.overflows.add_every_key(pane)
        # Where no key leaves, they are stored in the order in which they came.
        came_late = ids != overflow if sketch.mean_pane_ms or sketch.idle_ms else ids > overflow
        keys.overflowed_pane[ids[came_late]] = pane
