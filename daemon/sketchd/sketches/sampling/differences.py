"""Finds the values of fields, and the pairs of them, whose share differs between two samples by more than chance.

Chance has three parts: the sketch's sampling, any sampling before it, and the traffic's own variation. A share must
pass two tests, which each take half of the allowed error.

The first takes the sample for a smaller one of independent events, by how much a typical value varies over time. It
gives each side the interval of Korn and Graubard (1998), and joins the two as Newcombe (1998) does. Bonferroni's
correction allows for the number of values, with more of the error spent on the common ones.

The second is for a value that comes in larger bursts than the typical one. It is Student's, on that value's own
variation over time, and is corrected for the number of such values.
"""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sketchd.columnar.arrays import Floats, Ints, Mask, sum_by
from sketchd.columnar.id_table import IdTable
from sketchd.columnar.strings import StringArray
from sketchd.sketches.core.answers import Answers

LABEL = "values"
FEWEST_BLOCKS = 3
"""With events in fewer stretches of time, a side's bursts cannot be measured."""
MOST_VALUES = 1000
_FEWEST_EVENTS = 3
_MOST_PAIRED = 12
_GAIN_OF_A_PAIR = 1.1
_BURSTY = 2
"""A value counts as bursty if its variance is so many times that which is typical for its share."""
_TYPICAL_VALUES = 50
"""So many of the commonest values show what is typical. A rare one has too few bursts in the sample."""
_MOST_FOR_LASTING_BURSTS = 2.5
_EFFICIENCY_OF_A_MEDIAN = 0.37
_SEPARATORS = re.compile(r"[\\,=]")


@dataclass(frozen=True, kw_only=True)
class BlockSample:
    """Holds a sample of one side's events. Each comes from a block, which is a stretch of time."""

    fields: Mapping[str, StringArray]
    weights: Floats
    """Each event stands for this much weight."""
    variances: Floats
    """Each adds this much to the variance of a sum, if events come independently."""
    block: Ints
    """Blocks are numbered in the order of time."""
    inside: Floats
    """This share of each block lies in the span that is compared. It is below 1 where a block straddles an end."""


@dataclass(frozen=True, kw_only=True)
class Differences:
    """Lists what differs, with whatever tells the two sides apart best in the first place."""

    values: list[dict[str, str]]
    """Each entry has one field with its value, or two."""
    changes: Answers
    """These are the shares less the other shares. The intervals hold for all tested values at once."""
    shares: Floats
    other_shares: Floats
    tested: int
    allows_for_bursts: bool

    @classmethod
    def none(cls) -> "Differences":
        nothing = np.zeros(0)
        return cls(
            values=[], changes=Answers.none(), shares=nothing, other_shares=nothing, tested=0, allows_for_bursts=False
        )


def values_label(values: Mapping[str, str]) -> str:
    """Join values as in region=eu,version=2. A comma, equals sign or backslash in them gets a backslash before it."""
    return ",".join("=".join(_SEPARATORS.sub(r"\\\g<0>", text) for text in pair) for pair in sorted(values.items()))


def what_differs(mine: BlockSample, theirs: BlockSample, confidence: float) -> Differences:
    """Compare two samples with the same fields. If nothing differs, the list is empty with the chance `confidence`.

    It tests the MOST_VALUES values with the largest shares, and pairs among the few that differ most.
    """
    sides = _Side(mine), _Side(theirs)
    if min(side.total for side in sides) <= 0:
        return Differences.none()
    values, members = _common_values(sides)
    if not values:
        return Differences.none()
    shares = [side.shares(own, len(values)) for side, own in zip(sides, members, strict=True)]
    test = _Test(sides, shares, confidence)
    singles = test.judge(values, shares)
    found = sorted([*(one for one in singles if one.passes), *_pairs(singles, sides, members, test)], key=_rank)
    estimate, variance, lower, upper = np.reshape([one.change for one in found], (-1, 4)).T.copy()
    labels = StringArray.of([values_label(one.values) for one in found])
    return Differences(
        values=[one.values for one in found],
        changes=Answers.of(estimate, variance, lower, upper, sketch_index=np.zeros(len(found), np.int64), label=labels),
        shares=np.array([one.share for one in found]),
        other_shares=np.array([one.other_share for one in found]),
        tested=len(values),
        allows_for_bursts=all(side.freedom for side in sides),
    )


class _Members(NamedTuple):
    """Says that the sampled event event[i] has the value or pair value[i]."""

    event: Ints
    value: Ints


class _Shares(NamedTuple):
    """Has one side's figures for each of some values or pairs."""

    share: Floats
    variance: Floats
    """The share would have this variance if events came independently."""
    spread: Floats
    """This is its variance as the blocks show it, or 0 if they are too few."""
    wide_spread: Floats
    """This is the same from blocks that are two apart, which a burst seldom has in common."""
    least: Floats
    most: Floats
    """The share lies between these, whichever straddling events are inside the span."""


class _Judged(NamedTuple):
    values: dict[str, str]
    number: int
    share: float
    other_share: float
    change: tuple[float, float, float, float]
    """This has the estimate, its variance and its bounds."""
    information: float

    @property
    def passes(self) -> bool:
        _, _, lower, upper = self.change
        return lower > 0 or upper < 0


class _Side:
    def __init__(self, sample: BlockSample) -> None:
        self.sample = sample
        self.weights = sample.weights * sample.inside[sample.block]
        self.total = float(self.weights.sum())
        self.is_signed = bool((sample.weights < 0).any())
        self._variances = sample.variances * sample.inside[sample.block]
        self._block_weights = sum_by(sample.block, sample.weights, len(sample.inside))

    @property
    def events(self) -> float:
        """So many independent events of equal weight would tell as much."""
        return self.total**2 / float(self._variances.sum())

    @property
    def freedom(self) -> float:
        """A spread has so many degrees of freedom. They are fewer than those of a plain variance."""
        blocks = len(self.sample.inside)
        return 2 * (blocks - 1) ** 2 / (3 * blocks - 4) if blocks >= FEWEST_BLOCKS else 0

    def shares(self, members: _Members, count: int) -> _Shares:
        (event, value), inside = members, self.sample.inside
        places = value * len(inside) + self.sample.block[event]
        by_block = sum_by(places, self.sample.weights[event], count * len(inside)).reshape(count, len(inside))
        share = by_block @ inside / self.total
        own = sum_by(value, self._variances[event], count)
        variance = (own * (1 - share) ** 2 + (self._variances.sum() - own).clip(0) * share**2) / self.total**2
        spread, wide_spread = (self._spread(by_block, share, apart) for apart in (1, 2))
        return _Shares(share, variance, spread, wide_spread, *self._extremes(by_block, share))

    def varies(self, shares: _Shares) -> Mask:
        """Mark the shares that are neither 0 nor 1, but for rounding."""
        return shares.variance * self.events > 1e-9

    def _spread(self, by_block: Floats, share: Floats, apart: int) -> Floats:
        """Take the jackknife's variance, but from the steps between blocks that are so far apart.

        A burst makes two large steps. A change that begins within the span makes one, and so does not hide itself.
        """
        if not self.freedom:
            return np.zeros(len(share))
        inside = self.sample.inside
        rest = np.maximum(self.total - self._block_weights * inside, 1e-9 * self.total)
        pulls = (by_block - share[:, None] * self._block_weights) * inside / rest
        spread: Floats = (
            ((pulls[:, apart:] - pulls[:, :-apart]) ** 2).mean(axis=1) / 2 * (len(inside) - 1) ** 2 / len(inside)
        )
        return spread

    def _extremes(self, by_block: Floats, share: Floats) -> tuple[Floats, Floats]:
        """A share is greatest if its own straddling events are inside and no others are, and least the other way."""
        straddles = self.sample.inside < 1
        inner, inner_total = by_block[:, ~straddles].sum(axis=1), self._block_weights[~straddles].sum()
        if inner_total <= 0:
            return np.minimum(share, 0), np.maximum(share, 1)
        own = by_block[:, straddles].sum(axis=1)
        others = (self._block_weights[straddles].sum() - own).clip(0)
        least, most = inner / (inner_total + others), (inner + own) / (inner_total + own.clip(0))
        return np.minimum(share, least), np.maximum(share, most)


def _common_values(sides: tuple[_Side, _Side]) -> tuple[list[dict[str, str]], list[_Members]]:
    """Choose the values to test, the commonest on both sides first, and list each side's events that have them."""
    names, count = list(sides[0].sample.fields), sum(len(side.weights) for side in sides)
    texts = StringArray.concatenate([side.sample.fields[name] for name in names for side in sides])
    table = IdTable(len(texts))
    ids, firsts = table.assign(texts.hashes(0) + np.repeat(np.arange(len(names), dtype=np.uint64), count))
    weights = np.concatenate([np.abs(side.weights) / side.total for side in sides])
    sizes, events = sum_by(ids, np.tile(weights, len(names)), table.capacity), np.bincount(ids)
    firsts = firsts[(events[ids[firsts]] >= _FEWEST_EVENTS) & (events[ids[firsts]] < count)]
    firsts = firsts[np.argsort(-sizes[ids[firsts]], kind="stable")[:MOST_VALUES]]
    numbers = np.full(table.capacity, -1)
    numbers[ids[firsts]] = np.arange(len(firsts))
    members = []
    for own in np.split(numbers[ids].reshape(len(names), count), [len(sides[0].weights)], axis=1):
        members.append(_Members(event=np.nonzero(own >= 0)[1], value=own[own >= 0]))
    named = zip((firsts // count).tolist(), texts.take(firsts).to_strings(), strict=True)
    return [{names[field]: text} for field, text in named], members


class _Correction(NamedTuple):
    """Shares out a chance of error among values: half of it equally, and half by their sizes on both sides."""

    tail: float
    values: int
    size: float

    @classmethod
    def among(cls, sizes: Floats, tail: float) -> "_Correction":
        return cls(tail, max(len(sizes), 1), max(float(sizes.sum()), 1e-300))

    def tails(self, sizes: Floats) -> Floats:
        return self.tail * (1 / self.values + np.minimum(sizes, self.size) / self.size) / 2


class _Test:
    """Learns from the single values how bursty the traffic is, and then judges them and their pairs."""

    def __init__(self, sides: tuple[_Side, _Side], shares: list[_Shares], confidence: float) -> None:
        self._sides = sides
        sizes, tail = _sizes(*shares), (1 - confidence) / 4  # two tests, each with two ends
        self._factors = [_typical_factor(side, own) for side, own in zip(sides, shares, strict=True)]
        variance, spread = self._variance(shares), shares[0].spread + shares[1].spread
        could_pass = (shares[0].share + shares[1].share) ** 2 > 4 * spread  # a single burst cannot
        self._all = _Correction.among(sizes, tail)
        self._bursty = _Correction.among(sizes[(spread > _BURSTY * variance) & could_pass], tail)
        self._typical_values = min(len(sizes), _TYPICAL_VALUES)

    def judge(self, values: list[dict[str, str]], shares: list[_Shares]) -> list[_Judged]:
        """Give an interval to each value or pair that could pass, or has one of the largest changes, and rank them."""
        change, spread = shares[0].share - shares[1].share, shares[0].spread + shares[1].spread
        variance = np.maximum(self._variance(shares), spread)
        could_pass = np.flatnonzero(change**2 > 4 * variance)  # exact quantiles are slow
        at = np.union1d(could_pass, np.argsort(-np.abs(change), kind="stable")[:_MOST_PAIRED])
        mine, theirs = (_Shares(*(column[at] for column in own)) for own in shares)
        tails = self._all.tails(_sizes(mine, theirs))
        (my_down, my_up), (their_down, their_up) = self._margins(0, mine, tails), self._margins(1, theirs, tails)
        own = self._own_margin(mine, theirs)
        lower = mine.least - theirs.most - np.maximum(np.hypot(my_down, their_up), own)
        upper = mine.most - theirs.least + np.maximum(np.hypot(my_up, their_down), own)
        if not any(side.is_signed for side in self._sides):
            lower, upper = lower.clip(-1), upper.clip(None, 1)
        information = _information(mine.share, theirs.share)
        found = [
            _Judged(
                values=values[at[i]],
                number=at[i],
                share=mine.share[i],
                other_share=theirs.share[i],
                change=(change[at[i]], variance[at[i]], lower[i], upper[i]),
                information=information[i],
            )
            for i in range(len(at))
        ]
        return sorted(found, key=_rank)

    def _variance(self, shares: list[_Shares]) -> Floats:
        return self._factors[0] * shares[0].variance + self._factors[1] * shares[1].variance

    def _margins(self, index: int, shares: _Shares, tails: Floats) -> tuple[Floats, Floats]:
        """Return how far below and above one side's shares the traffic's may lie, if their bursts are typical."""
        side, factor, share = self._sides[index], self._factors[index], shares.share.clip(0, 1)
        normal = special.ndtri(tails)
        if side.freedom:  # the factor is itself an estimate
            freedom = side.freedom * max(_EFFICIENCY_OF_A_MEDIAN * self._typical_values, 1)
            factor = factor * (special.stdtrit(freedom, tails) / normal) ** 2
        is_binomial = side.varies(shares) & (not side.is_signed)
        own_events = np.where(is_binomial, share * (1 - share) / np.where(is_binomial, shares.variance, 1), np.inf)
        events = np.minimum(side.events, own_events) / factor
        hits, misses = np.maximum(share * events, 1e-9), np.maximum((1 - share) * events, 1e-9)
        down = share - special.betaincinv(hits, misses + 1, tails)
        up = 1 - share - special.betaincinv(misses, hits + 1, tails)
        # With negative weights, a share is not confined to the range from 0 to 1.
        least = -normal * np.sqrt(factor * shares.variance) * side.is_signed
        return np.maximum(down, least), np.maximum(up, least)

    def _own_margin(self, mine: _Shares, theirs: _Shares) -> Floats:
        """Return the margin of Welch's test on the blocks."""
        spread = mine.spread + theirs.spread
        part = mine.spread / np.where(spread > 0, spread, 1)
        my_freedom, their_freedom = (side.freedom or 1 for side in self._sides)
        freedom = 1 / (part**2 / my_freedom + (1 - part) ** 2 / their_freedom)
        margin: Floats = -special.stdtrit(freedom, self._bursty.tails(_sizes(mine, theirs))) * np.sqrt(spread)
        return margin


def _sizes(mine: _Shares, theirs: _Shares) -> Floats:
    return np.abs(mine.share) + np.abs(theirs.share)


def _typical_factor(side: _Side, shares: _Shares) -> float:
    """Return by how much bursts multiply the variance of a typical value."""
    at = np.flatnonzero(side.varies(shares))[:_TYPICAL_VALUES]
    if not (side.freedom and len(at)):
        return 1
    median_by_chance = special.chdtri(side.freedom, 0.5) / side.freedom
    near, wide = np.median([shares.spread[at], shares.wide_spread[at]] / shares.variance[at], axis=1) / median_by_chance
    # What neighbours have in common is missing from their steps, and counts twice more in a sum. A change that begins
    # within the span looks the same, so this has a limit.
    return max(float(np.clip(near + 3 * (wide - near), near, _MOST_FOR_LASTING_BURSTS * near)), 1)


def _pairs(singles: list[_Judged], sides: tuple[_Side, _Side], members: list[_Members], test: _Test) -> list[_Judged]:
    """Return the pairs that pass, and that tell the sides apart clearly better than either part.

    One part must pass by itself, so pairs never fill a list that would be empty. A burst may have hidden the other.
    """
    parts = singles[:_MOST_PAIRED]
    tried = [
        (first, second)
        for first, second in itertools.combinations(parts, 2)
        if (first.passes or second.passes)
        and first.values.keys() != second.values.keys()
        and first.change[0] * second.change[0] > 0
    ]
    if not tried:
        return []
    shares = []
    for side, (event, value) in zip(sides, members, strict=True):
        has = {one.number: np.bincount(event[value == one.number], minlength=len(side.weights)) > 0 for one in parts}
        pair, event = np.nonzero([has[first.number] & has[second.number] for first, second in tried])
        shares.append(side.shares(_Members(event, pair), len(tried)))
    pairs = test.judge([first.values | second.values for first, second in tried], shares)
    best_parts = [max(first.information, second.information) for first, second in tried]
    return [one for one in pairs if one.passes and one.information > _GAIN_OF_A_PAIR * best_parts[one.number]]


def _information(share: Floats, other_share: Floats) -> Floats:
    """Return how much it tells of an event's side whether it has a value. That is the Jensen–Shannon divergence."""

    def entropy(chance: Floats) -> Floats:
        nats: Floats = special.entr(chance) + special.entr(1 - chance)
        return nats

    mine, theirs = share.clip(0, 1), other_share.clip(0, 1)
    return entropy((mine + theirs) / 2) - (entropy(mine) + entropy(theirs)) / 2


def _rank(one: _Judged) -> tuple[float, float, str]:
    """The two values of a field that has no others tell the same, and the one that rose comes first."""
    return -round(one.information, 10), -one.change[0], values_label(one.values)
