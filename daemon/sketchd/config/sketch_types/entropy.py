"""Declares the type `entropy`, which measures how evenly the weight is spread over the items."""

from sketchd import sketches
from sketchd.config.sketch_types.base import Display, Export, SketchType, no_unit, one_band
from sketchd.config.sketch_types.missing_events import never_negative, unlimited_reach

ENTROPY = SketchType(
    help="Entropy in bits of {item}",
    methods=(sketches.Entropy,),
    required=("item",),
    optional=("error",),
    reach=unlimited_reach,
    limits=never_negative,
    scales_with_rate=False,
    export=Export.GAUGES,
    queries=("merged",),
    display=Display(bands=one_band, unit=no_unit),
)
