"""The sizes that a pool shows at one point. Every width and margin is a share of these."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sqpbackend.arrays import Array, Mask
from sqpbackend.kernel.graph import Indices
from sqpbackend.risk.measures import Measures
from sqpbackend.risk.pool import Pool, Ranked

FEWEST_IN_TAIL = 16  # a sample with fewer aims at an easier level, on the way to the real one
DEVIATIONS_PER_TOL = 0.3  # so that the default wastes three hundredths of a deviation
_BAND = 0.6  # of the tail, on each side of the quantile: the draws that give it its slope
_ACROSS_ATOMS = 0.3  # deviations: a band that blends several of a discrete law's values
# The least spread that widths assume, as a share of what moving x by its size does to a row.
# A table's rows may all but agree, and its widths only guide the steps.
_STILL, _STILL_TABLE = 1e-6, 1e-2
_HUGGING = 1.7  # deviations from a mean, within which even a uniform law has draws on both sides
_CLEAR = 2.0  # scales from a limit, at which a member has no weight in a blend
_SEVERAL = 4  # ranks on each side of a quantile, among which repeats show an atom
_TIED = 1e-4  # deviations within which an atom counts as on its limit

Reach = Callable[[Array], Array]  # from draws to a row for each, with an entry for each quantity


@dataclass(frozen=True)
class Gauge:
    """By measure, but the first three. Values are the user's, or in deviations if joint."""

    least: Array  # of each member: the spread that it is taken to have if it has less
    spreads: Array  # its standard deviation, or that
    scales: Array  # what it is divided by
    unit: Array  # its spread, in these values
    share: Array  # the mass in the tail that this pool aims at
    quantile: Array
    value: Array  # of the measure at that share, with no smoothing
    band: Array  # the half-width of values that holds the band
    is_atom: Mask  # whether the draws near the quantile take few values
    window: Array  # how far inside its limit a binding measure's value may be
    rounding: Array  # by how much a value may exceed its limit

    @property
    def tie(self) -> Array:
        return _TIED * self.unit + 4 * self.rounding


@dataclass(frozen=True)
class Survey:
    """A pool at one point: each measure's worst member on each draw, and its gauge."""

    pool: Pool
    worst: Array
    ranked: Ranked
    gauge: Gauge


def survey_of(
    measures: Measures,
    pool: Pool,
    quantities: Array,
    reach: Array,
    scales: Array | None,
    reach_on: Reach | None = None,
) -> Survey:
    """`reach` is what moving x by its size does to each quantity; `reach_on` is by draw.

    Members of a joint limit are compared in their own deviations, so that units do not count.
    """
    members, is_joint = measures.members(quantities), np.repeat(measures.sizes > 1, measures.sizes)
    least = (_STILL_TABLE if pool.exact else _STILL) * reach[measures.columns]
    least += 1e-10 * (np.abs(measures.limits) + np.abs(members @ pool.bulk))
    deviations = pool.deviations(members)
    sizes = np.maximum(np.maximum(deviations, least), np.abs(measures.limits))
    tolerated = measures.feasibility * np.where(sizes > 0, np.minimum(sizes, 1.0), 1.0)
    least = np.where(least > 0, least, tolerated)
    spreads = np.maximum(deviations, least)
    if scales is None:
        assert reach_on is not None
        narrow = np.maximum(_unless_hugging(measures, members, pool, deviations, reach_on), least)
        scales = np.where(is_joint, narrow, 1.0)
    rounding = np.minimum.reduceat((tolerated + 1e-14 * sizes) / scales, measures.starts)
    unit = np.where(measures.sizes > 1, 1.0, spreads[measures.starts])
    worst = measures.worst(members / scales[:, None] if is_joint.any() else members)
    ranked = Ranked(worst, pool.mass)

    share = measures.tails
    if not pool.exact:
        fewest = min(FEWEST_IN_TAIL / pool.count, 0.5)
        share = np.minimum(np.clip(share, fewest, 1 - fewest), (1 - fewest) * pool.mass.sum())
    side = _BAND * np.minimum(share, 1 - share)
    high, quantile, low = (ranked.quantiles(share + way * side) for way in (-1, 0, 1))
    is_atom = measures.is_chance & (pool.exact or _are_atoms(ranked, share, measures.play))
    across = np.maximum(0.5 * (high - low), _ACROSS_ATOMS * unit * is_atom)
    # The nearer side, since the other may lie in a gap, or on an atom that x does not move.
    band = np.where(is_atom, across, np.minimum(high - quantile, quantile - low))
    band = np.where(band > 0, band, across) + rounding

    value = np.where(measures.is_chance, quantile, worst @ pool.bulk)
    if measures.is_cvar.any():
        tail_means = ranked.tail_means(np.where(measures.is_mean, 1e-300, share))
        value = np.where(measures.is_cvar, tail_means, value)
    of_chance = measures.play * across / np.maximum(side, 1e-300)
    of_others = (
        DEVIATIONS_PER_TOL * measures.risk_tol * deviations[measures.starts] * (not pool.exact)
    )
    window = np.where(measures.is_chance, of_chance, of_others)
    gauge = Gauge(
        least, spreads, scales, unit, share, quantile, value, band, is_atom, window, rounding
    )
    return Survey(pool, worst, ranked, gauge)


def _unless_hugging(
    measures: Measures, members: Array, pool: Pool, deviations: Array, reach_on: Reach
) -> Array:
    """The deviations, but less for a member of a joint limit that hugs it and never breaks it.

    A skewed state that cannot fall below 0 is within a sliver of a deviation of that bound on most
    draws. Blended at that scale, it would hide the members that do break their limits.
    One that x can push across its limit is not narrowed so, or it would recede as x pressed on it.
    """
    is_near = members @ pool.bulk > -_HUGGING * deviations
    hugs = np.repeat(measures.sizes > 1, measures.sizes) & is_near & (members.max(axis=1) < 0)
    scales, tails = deviations.copy(), np.repeat(measures.tails, measures.sizes)
    if hugs.any():
        nearest = Ranked(members[hugs], pool.mass).quantiles(tails[hugs] / 4)
        pushed = _distance_for_push(members[hugs], measures.columns[hugs], pool, reach_on)
        scales[hugs] = np.minimum(deviations[hugs], np.maximum(-nearest, pushed) / _CLEAR)
    return scales


def _distance_for_push(members: Array, columns: Indices, pool: Pool, reach_on: Reach) -> Array:
    """How far x moves each member's nearest draw, while it moves the farthest by its distance."""
    ends = np.array([members.argmax(axis=1), members.argmin(axis=1)])
    draws, which = np.unique(ends, return_inverse=True)
    near, far = reach_on(pool.draws[draws])[which.reshape(ends.shape), columns]
    return -members.min(axis=1) * near / np.maximum(np.maximum(near, far), np.finfo(float).tiny)


def _are_atoms(ranked: Ranked, share: Array, play: Array) -> Mask:
    """Whether most of the values within `play` of each quantile repeat another."""
    firsts = np.maximum(ranked.ranks(share - play) - _SEVERAL, 0)
    lasts = ranked.ranks(share + play) + _SEVERAL
    near = (
        row[first : last + 1] for row, first, last in zip(ranked.values, firsts, lasts, strict=True)
    )
    return np.array([2 * np.count_nonzero(row[1:] == row[:-1]) >= row.size for row in near])
