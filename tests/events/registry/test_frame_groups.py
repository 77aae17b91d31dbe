"""A batch's framing is parsed as that of each record would be."""

import random

import pytest

from sketchd.columnar.strings import StringArray
from sketchd.events.registry.frame_groups import group_frames
from sketchd.events.registry.framing import parse_frame


@pytest.mark.parametrize("has_indexes", [False, True])
def test_any_prefixes_and_headers(has_indexes):
    rng = random.Random(1)

    def framed():
        return bytes(rng.choices([0, 0, 0, 1, 2, 4, 0x80, 0xFF], k=rng.randrange(24)))

    for _ in range(300):
        choices = [framed() for _ in range(rng.choice([1, 2, 30]))]
        values = rng.choices(choices, k=rng.randrange(40))
        share = rng.choice([0, 0.5, 1])
        headers = [rng.choice(choices) if rng.random() < share else None for _ in values]
        frames, which, bodies = group_frames(
            StringArray.of(values), StringArray.of(one or b"" for one in headers), has_indexes
        )
        found = [frames[n] and frames[n]._replace(body=body) for n, body in zip(which, bodies.to_bytes(), strict=True)]
        assert found == [parse_frame(*record, has_indexes) for record in zip(values, headers, strict=True)]
