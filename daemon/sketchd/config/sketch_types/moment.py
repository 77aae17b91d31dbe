"""Declares the type `moment`, which sums the p-th powers of the items' weights."""

import numpy as np

from sketchd import sketches
from sketchd.config.sketch_types.base import Display, Export, Leaner, SketchType, no_unit, one_band
from sketchd.config.sketch_types.missing_events import MissingEvents, Reach, never_negative


def _reach(missing: MissingEvents) -> Reach:
    return Reach(down=np.inf if missing.is_signed else 0, up=np.inf)


MOMENT = SketchType(
    help="Frequency moment {p:g} of {item}",
    methods=(
        sketches.Ams,
        sketches.Gaussian,
        sketches.Stable,
        sketches.MaxStable,
        sketches.L2Sampling,
        sketches.AmsSampling,
        sketches.TwoPass,
    ),
    leaner={
        "max_stable": Leaner(
            method="l2_sampling", caveat="It suits skewed data, and has wide bounds on many equal items."
        )
    },
    required=("item", "p"),
    optional=("norm", "randomness", "error"),
    reach=_reach,
    limits=never_negative,
    scales_with_rate=False,
    export=Export.GAUGES,
    queries=("merged",),
    display=Display(bands=one_band, unit=no_unit),
)
