"""Ends a solve whose draws have tails too heavy for the stopping test.

A tail of index a has moments below order a only. The objective needs a mean, and its gradient a
variance, as does a row under a Mean or a CVaR. Where one draw makes up much of a spread, ever
larger samples are surveyed until the tail looks light enough. The index is Hill's: in a power tail,
each gap between the logarithms of the largest values, times its rank, is an independent exponential
variable with mean 1 / a.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqpbackend.algorithms.base import Task
from sqpbackend.arrays import Array
from sqpbackend.oracle import Estimate, Oracle
from sqpbackend.scaling.sampled_view import ScaledRows
from sqpbackend.status import Status, Stop


class _Survey(NamedTuple):
    draws: int
    entries: int  # the most suspect ones, which alone are followed
    top: int  # the largest values, which give the index
    # A lognormal tail has every moment, and shows it by an index that grows outwards. This growth
    # from the shoulder to the top is about halfway between a power law's and a lognormal's.
    rise: float


_SURVEYS = (
    _Survey(2**12, 256, 64, math.inf),
    _Survey(2**16, 16, 256, 1.25),
    _Survey(2**20, 4, 256, 1.35),
)
_SHOULDER = 256, 16  # it lies between the values that one draw in so many exceeds
# In standard errors beyond the limit: to go on, to refuse at the end, and to refuse on less.
_SUSPECT, _HEAVY, _BEYOND_DOUBT = -2.5, -1.25, 5.0
# A draw's share in the root of the sum of squares, which too heavy a tail nearly always exceeds.
_FAR_VALUE, _FAR_SLOPE = 0.25, 0.15
_FEWEST = 16  # values from which an index is taken
_AFFORDABLE = 10**10  # operations for one survey: seconds
_BLOCK = 2**16  # values held at once, few enough to stay in a cache
_FIRST_WATCH, _WATCH_SPACING = 2**20, 8  # samples: a look then adds under 1% to those spent


class Tail(NamedTuple):
    entry: int  # 0 for the objective, then the gradient's
    order: float  # the index
    excess: float  # standard errors by which it is heavier than its entry may be
    draws: int
    top: int


class HeavyTail(Stop):
    """No point near this one can be certified."""


class TailWatch:
    """`samples_left` tells how many the surveys may spend."""

    def __init__(self, samples_left: Callable[[], int]) -> None:
        self._samples_left, self._due = samples_left, _FIRST_WATCH

    def before_spending(self, task: Task, x: Array, samples: int) -> None:
        """Look now and then in a solve that takes many samples, since it may never be tested."""
        oracle, count = task.oracle, _SURVEYS[0].draws
        if task.accuracy.sampled and oracle.samples + samples >= self._due:
            self._due = _WATCH_SPACING * (oracle.samples + samples)
            if self._samples_left() >= count + samples:
                batch = oracle.sampler.for_surveys.draw(count)
                self.check(task, x, oracle.gradient(x, batch, spread=True))

    def check(self, task: Task, x: Array, estimate: Estimate) -> None:
        """Costs nothing unless `estimate`, which was made at `x`, holds a far outlier."""
        if not (task.accuracy.sampled and estimate.spread and estimate.is_finite):
            return
        problem, oracle, spread = task.problem, task.oracle, estimate.spread
        if isinstance(problem, ScaledRows) and not problem.users.measures.is_chance.all():
            self._check_rows(task, problem, x)
        limits = np.append(_FAR_VALUE, np.where(problem.lbx < problem.ubx, _FAR_SLOPE, np.inf))
        shares = spread.influence * math.sqrt(estimate.count) / (spread.deviation * limits)
        suspects = np.flatnonzero(shares > 1)
        if not suspects.size or _is_surely_light(oracle):
            return

        self._due = max(self._due, _WATCH_SPACING * oracle.samples + 2 * _SURVEYS[-1].draws)

        def survey(count: int, entries: np.ndarray) -> Array | None:
            is_dear = count * oracle.kernel.operations > _AFFORDABLE and count > estimate.count
            if is_dear or count > self._samples_left():
                return None
            rows = max(_BLOCK // (1 + x.size), 1)
            return np.concatenate(
                [
                    oracle.each(x, draws[start : start + rows])[:, entries]
                    for draws, _ in oracle.sampler.for_surveys.draw(count).loaded()
                    for start in range(0, len(draws), rows)
                ]
            )

        if tail := too_heavy(survey, suspects[np.argsort(-shares[suspects])]):
            raise HeavyTail(Status.INVALID_NUMBER, _explanation(task, tail), needs_advice=False)

    def _check_rows(self, task: Task, problem: ScaledRows, x: Array) -> None:
        rows, oracle = problem.users, task.oracle
        measures, block = rows.measures, max(_BLOCK // rows.measures.columns.size, 1)

        def survey(count: int, entries: np.ndarray) -> Array | None:
            if count > self._samples_left():
                return None
            self._due = max(self._due, oracle.samples + 2 * count)
            parts = [
                rows.worst(x * problem.units.x, draws[start : start + block])[entries - 1]
                for draws, _ in oracle.sampler.for_surveys.draw(count).loaded()
                for start in range(0, len(draws), block)
            ]
            values, is_cvar = np.hstack(parts), measures.is_cvar[entries - 1, None]
            middle = np.median(values[:, : _SURVEYS[0].draws], axis=1, keepdims=True)
            return np.where(is_cvar, np.maximum(values - middle, 0.0), values - middle).T

        entries = 1 + np.flatnonzero(~measures.is_chance)
        if (values := survey(_SURVEYS[0].draws, entries)) is None:
            return
        shares = np.abs(values).max(axis=0) / np.linalg.norm(values, axis=0)
        suspects = entries[np.argsort(-shares)[: np.sum(shares > _FAR_SLOPE)]]
        if suspects.size and (tail := too_heavy(survey, suspects)):
            measure = measures[tail.entry - 1]
            raise HeavyTail(
                Status.INVALID_NUMBER,
                f"{measure.name} {_too_heavy(tail)}, and certifying {measure.rule!r} needs a "
                "variance, and so an index clearly above 2. Truncate the distribution, or use "
                "sqpbackend.Chance, which takes any tail.",
                needs_advice=False,
            )


def _is_surely_light(oracle: Oracle) -> bool:
    """A long product has every moment too, but no sample that can be drawn shows them."""
    law = oracle.sampler.distribution
    return bool(law and law.has_light_tails and getattr(oracle.kernel, "grows_slowly", False))


def too_heavy(
    survey: Callable[[int, np.ndarray], Array | None], entries: np.ndarray
) -> Tail | None:
    """The worst of `entries`, if any is too heavy.

    `survey` gives so many fresh draws of some entries, one column each, or None if it cannot.
    """
    tails: list[Tail] = []
    for size in _SURVEYS:
        entries = entries[: size.entries]
        values = survey(size.draws, entries)
        if values is None:
            return tails[0] if tails and tails[0].excess > _BEYOND_DOUBT else None
        found = (_power_tail(int(e), v, size) for e, v in zip(entries, values.T, strict=True))
        tails = [tail for tail in found if tail and tail.excess > _SUSPECT]
        if not tails:
            return None
        tails.sort(key=lambda tail: -tail.excess)
        entries = np.array([tail.entry for tail in tails])
    return tails[0] if tails[0].excess > _HEAVY else None


def _power_tail(entry: int, values: Array, size: _Survey) -> Tail | None:
    """None if the largest values do not spread as those of a power law do."""
    values = values[np.isfinite(values)]
    if values.size <= _FEWEST:
        return None
    distances = np.abs(values - np.median(values[: _SURVEYS[0].draws]))
    distances = np.sort(distances[distances > 0])[::-1]
    top = min(size.top, distances.size // 4)
    if top < _FEWEST:
        return None
    inner, outer = (distances.size // share for share in _SHOULDER)
    logarithms = np.log(distances[: max(top, outer) + 1])
    gaps = -np.diff(logarithms) * np.arange(1, logarithms.size)
    weight = float(gaps[:top].mean())
    is_stepped = np.median(gaps[:top]) <= weight / 4  # by rare outcomes; a power law has 0.69
    is_cut_off = gaps[:_FEWEST].mean() <= weight / 3
    is_thinning = inner >= top and gaps[inner:outer].mean() > size.rise * weight
    if is_stepped or is_cut_off or is_thinning:
        return None
    excess = (weight * (2 if entry else 1) - 1) * math.sqrt(top)
    return Tail(entry, 1 / weight, excess, size.draws, top)


def _explanation(task: Task, tail: Tail) -> str:
    names = task.problem.names
    subject, need = names.objective, "a mean needs an index clearly above 1"
    if tail.entry:
        subject = f"The slope of {subject} in {names.variable(tail.entry - 1)}"
        need = "the stopping test needs a variance, and so an index clearly above 2"
    return (
        f"{subject} {_too_heavy(tail)}, and {need}. "
        "Truncate the distribution, or use a robust loss such as log(1 + r**2)."
    )


def _too_heavy(tail: Tail) -> str:
    return (
        f"has too heavy a tail at the point reached: the largest {tail.top} of {tail.draws:,} "
        f"draws fall off with a tail index of {tail.order:.2f}"
    )
