"""Declares the type `quantile`, which gives percentiles of a field."""

from sketchd import sketches
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.sketch_types.base import Bands, Display, Export, SketchType, unit_of_value
from sketchd.config.sketch_types.missing_events import no_limits, unlimited_reach


def _bands(sketch: SketchOptions, method: sketches.DDSketch) -> Bands:
    return Bands(legend="p{{percentile}}", names=[f"p{percentile:.15g}" for percentile in method.percentiles])


QUANTILE = SketchType(
    help="Percentiles of {value}",
    methods=(sketches.DDSketch,),
    required=("value",),
    optional=("percentiles", "error"),
    reach=unlimited_reach,
    limits=no_limits,
    scales_with_rate=True,
    export=Export.GAUGES,
    queries=("merged",),
    display=Display(bands=_bands, unit=unit_of_value),
)
