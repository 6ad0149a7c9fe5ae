"""A problem's certain rows, followed by its measures on one sample.

A measure's row is its smooth statistic on a pool, plus an offset. The offset makes the row agree,
at the point where the sample was taken, with the measure as declared on the whole sample, aimed a
margin inside its limit. So smoothing shapes the solution, but does not move the level.
"""

import copy
import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array, Mask, Matrix, largest
from sqpbackend.linalg.matrices import diagonal
from sqpbackend.oracle import Batch
from sqpbackend.problem import Problem
from sqpbackend.problem.units import Units
from sqpbackend.risk.gauge import Survey, survey_of
from sqpbackend.risk.held import held_of
from sqpbackend.risk.measures import Measures
from sqpbackend.risk.pool import Pool
from sqpbackend.risk.slopes import Slopes
from sqpbackend.risk.smoothed import HARDEST, SOFTEST, Shape, Smoothed, Source
from sqpbackend.risk.tally import tally_of
from sqpbackend.risk.verdict import Verdict
from sqpbackend.status import Status, Stop

_PILOT_DRAWS = 1024
_BLURRED = 0.3  # of the windows' worth: what blending a joint limit's rows may cost
_MET = 0.02  # of a window: how closely the SQP must meet a row
_BLUNT = 0.2  # of a joint limit's distance from its level: how widely its rows blend on the way
_CLEAR = 1e-7  # deviations between a held outcome and its limit, so that no rounding breaks it
_FREED = 0.01  # of a held limit's multiplier: a new choice of outcomes that frees less is no gain
_PROBE, _PROBE_DRAWS = 1e-4, 4  # a relative move of x, which shows how far it moves each row


class SampledProblem(Problem):
    """As made, it is on a small pilot sample, which is gauged at the first point that allows it."""

    smoothed: Smoothed
    verdict: Verdict

    def __init__(
        self, certain: Problem, source: Source, measures: Measures, confidence: float
    ) -> None:
        self.__dict__.update(certain.__dict__)
        self.certain, self._source, self.measures = certain, source, measures
        count = len(measures)
        self.m, self.level = certain.m + count, (1 - confidence) / 2  # that of the next look
        self.lbg = np.r_[certain.lbg, np.where(measures.is_equation, 0.0, -np.inf)]
        self.ubg = np.r_[certain.ubg, np.zeros(count)]
        self.lam_g0 = np.r_[certain.lam_g0, np.zeros(count)]
        self.g_scale, self.row_slack = None, np.zeros(self.m)
        self.units, self.x_units = Units.users(self.n, self.m), np.zeros(self.n)
        self.names = replace(certain.names, constraint=self._name)
        sampler = source.oracle.sampler
        self.batch = sampler.whole() if sampler.population else sampler.draw_evenly(_PILOT_DRAWS, 8)
        self.pool, self.shape = Pool.whole(self.batch), Shape()
        self._slopes: tuple[bytes, Slopes] | None = None
        self._noise: tuple[Slopes, bytes, tuple[Array, Array]] | None = None
        self._is_gauged = False
        self._offsets, self._blended, self.windows = np.zeros((3, count))

    def on(self, batch: Batch, x: Array, pooled: int, binding: int = 1) -> "SampledProblem":
        """On `batch`, anchored at `x`. Its pool is cut from `pooled` draws; ours is the pilot."""
        measures, other, held = self.measures, copy.copy(self), self.shape.held
        reach, quantities = self._typical_reach(x), self._quantities(x, self.pool.draws)
        scales = held.scales if held else None
        reach_on = partial(self._reach, x)
        pilot = survey = survey_of(measures, self.pool, quantities, reach, scales, reach_on)
        tally, pool = tally_of(measures, partial(self._quantities, x), batch, pilot, pooled)
        if pool is not self.pool:
            quantities = self._quantities(x, pool.draws)
            survey = survey_of(measures, pool, quantities, reach, pilot.gauge.scales)
        other.batch, other.pool, other._slopes, other._is_gauged = batch, pool, None, True
        bluntest = np.minimum(self.shape.bluntness / 2, _BLUNT * np.abs(survey.gauge.value))
        other.shape = replace(self.shape, bluntness=bluntest)
        other.smoothed = Smoothed(self._source, measures, survey, other.shape)
        other.smoothed.remember(x, quantities)
        other.verdict = Verdict(measures, survey.gauge, tally, pilot.gauge.share == measures.tails)
        other._aim(x, binding)
        return other

    def anchored(self, x: Array, shape: Shape | None = None) -> "SampledProblem":
        """On the same draws."""
        other = copy.copy(self)
        other.shape = shape or self.shape
        return other.on(self.batch, x, self.pool.count)

    def measured(self, batch: Batch, x: Array, pooled: int) -> "SampledProblem":
        """As `on`, but anywhere: a CVaR's tally is close only if its pilot was cut there."""
        other = self.on(batch, x, pooled)
        return (
            other.on(batch, x, pooled) if self.measures.is_cvar.any() and not batch.exact else other
        )

    def reshaped(self, x: Array, shape: Shape) -> "SampledProblem":
        """A sample's rows keep their level at `x`, but those that are held."""
        if self.batch.exact:
            return self.anchored(x, shape)
        other = copy.copy(self)
        other.shape, other._slopes = shape, None
        other.smoothed = self.smoothed.reshaped(shape)
        other._settle(x, self.smoothed.values(x) + self._offsets)
        return other

    def has_atoms(self, x: Array) -> bool:
        """Whether some chance limit could end on outcomes that repeat."""
        return bool((self.smoothed.gauge.is_atom & self.is_near(x)).any())

    def is_near(self, x: Array) -> Mask:
        """Whether each measure is near its limit, or beyond."""
        return self.smoothed.is_near(self.smoothed.values(x))

    def holding(self, x: Array) -> "SampledProblem":
        """With the outcomes to hold chosen at `x`, where it must be anchored."""
        smoothed, measures = self.smoothed, self.measures
        chosen = smoothed.gauge.is_atom | smoothed.is_held
        edges = self.verdict.aimed_quantiles(self.level, int(chosen.sum()))
        held = held_of(self._survey(x), chosen, measures.tails, edges) if chosen.any() else None
        return self.reshaped(x, replace(self.shape, held=held))

    def holding_better(self, x: Array) -> "SampledProblem | None":
        """If a table can now give up a row that binds, since one that it gave up holds."""
        if not (self.batch.exact and self.shape.held):
            return None
        other, values = self.holding(x), self.smoothed.values(x)
        freed = (values - other.smoothed.values(x)) / self.smoothed.softness
        binds = self.smoothed.is_held & (values + self._offsets > -self.smoothed.softness)
        return other if (binds & (freed > _FREED)).any() else None

    def corrected(self, x: Array) -> "SampledProblem | None":
        """With its offsets mended, if blending adds something else at `x` than at the anchor."""
        gauge, added = self.smoothed.gauge, self.smoothed.blended(x)
        drift = (self._blended - added) * ~gauge.is_atom
        slack, allowed = -self.constraints(x)[self.certain.m :], 10 * _MET * gauge.window
        if not ((np.abs(drift) > allowed) & (slack <= np.maximum(drift, 0.0) + allowed)).any():
            return None
        other = copy.copy(self)
        other._offsets, other._blended = self._offsets + drift, added
        return other

    def sharpened(self, x: Array, lam_g: Array) -> "SampledProblem | None":
        """With the rows of joint limits blended less, if that is worth something."""
        cost = self.price(lam_g, self.smoothed.blur(x) * ~self.smoothed.gauge.is_atom)
        allowed, softness = _BLURRED * self.price(lam_g), self.shape.softness
        if cost <= allowed or softness <= HARDEST:
            return None
        softness = max(softness * np.clip(0.7 * allowed / cost, 0.25, 0.7), HARDEST)
        other = self.reshaped(x, replace(self.shape, softness=softness))
        # What the point has drifted from its level is still to be corrected.
        other._blended = other._blended + self._blended - self.smoothed.blended(x)
        return other

    def counted_as(self, fresh: "SampledProblem") -> "SampledProblem":
        """With its own smoothing, and the verdict of `fresh`."""
        other = copy.copy(self)
        other.verdict = fresh.verdict
        return other

    def met_within_windows(self) -> "SampledProblem":
        """For a test, in which the verdict judges the measures and the rows only give slopes."""
        other, is_judged = copy.copy(self), self.measures.is_chance | (not self.batch.exact)
        other.row_slack = np.r_[np.zeros(self.certain.m), np.where(is_judged, np.inf, 0.0)]
        return other

    def is_blunt(self, x: Array, is_stuck: bool) -> bool:
        """Whether a joint limit that was blended widely, being far off, now needs a closer look."""
        bluntness = self.shape.bluntness
        is_wide = (self.measures.sizes > 1) & ~self.smoothed.is_held & (bluntness > SOFTEST)
        return bool((is_wide & (is_stuck | (np.abs(self._values(x)) < 2 * bluntness))).any())

    @property
    def ceilings(self) -> Array:
        return np.r_[np.full(self.certain.m, np.inf), self.smoothed.ceilings]

    def binds(self, lam_g: Array) -> Mask:
        return lam_g[self.certain.m :] != 0

    def price(self, lam_g: Array, values: Array | None = None) -> float:
        """What the windows, or other `values` of the measures, are worth in the objective."""
        binds, values = self.binds(lam_g), self.windows if values is None else values
        return float(np.abs(lam_g[self.certain.m :][binds]) @ values[binds])

    def worst(self, x: Array, draws: Array) -> Array:
        """A row for each measure: its worst member on each draw."""
        quantities = self._source.oracle.each_of(self._source.quantities, x, draws)
        return self.measures.worst(self.measures.members(quantities, self.smoothed.gauge.scales))

    def forces(self, x: Array, lam_g: Array) -> Array | None:
        """The multiplier of each quantity."""
        slopes = self._slopes_at(x)
        return slopes.forces(lam_g[self.certain.m :]) if slopes else None

    def slope(self, x: Array, index: int) -> Array:
        """The gradient of one measure."""
        slopes = self._slopes_at(x)
        return slopes.rows[index, : self.n] if slopes else np.full(self.n, np.nan)

    def noise(self, x: Array, lam_g: Array) -> tuple[Array, Array] | None:
        """As `Slopes.noise`. A fit asks for it several times at each point."""
        key = x.tobytes() + lam_g.tobytes()
        if (slopes := self._slopes_at(x)) and (
            self._noise is None or self._noise[:2] != (slopes, key)
        ):
            self._noise = slopes, key, slopes.noise(lam_g[self.certain.m :])
        return self._noise[2] if slopes and self._noise else None

    def constraints(self, x: Array) -> Array:
        return np.r_[self.certain.constraints(x), self._values(x)]

    def jacobian(self, x: Array) -> Matrix:
        certain, slopes = self.certain.jacobian(x), self._slopes_at(x)
        rows = slopes.rows[:, : self.n] if slopes else np.full((len(self.measures), self.n), np.nan)
        if self.dense:
            return np.vstack((certain, rows))
        return sparse.vstack((certain, sparse.csc_array(rows)), format="csc")

    @property
    def jacobian_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.certain.jacobian_pattern
        more_rows, more_columns = np.divmod(np.arange(len(self.measures) * self.n), self.n)
        return np.r_[rows, self.certain.m + more_rows], np.r_[columns, more_columns]

    @property
    def has_constraint_hessian(self) -> bool:
        return True

    @property
    def has_cheap_constraint_hessian(self) -> bool:
        return True

    def constraint_hessian(self, x: Array, lam_g: Array) -> Matrix:
        (of_certain, multipliers), slopes = np.split(lam_g, [self.certain.m]), self._slopes_at(x)
        steps = self._inward(x, 10 * self._source.oracle.functions.difference_step)
        total = slopes.hessian(multipliers, steps) if slopes else np.full(self.n, np.nan)
        hessian: Matrix = diagonal(total, self.dense) if total.ndim == 1 else total
        hessian = hessian if self.dense else sparse.csc_array(hessian)
        if of_certain.any() and self.certain.has_constraint_hessian:
            return hessian + self.certain.constraint_hessian(x, of_certain)
        return hessian

    def parameter_gradient(self, x: Array, lam_g: Array) -> Array:
        gradient = self.certain.parameter_gradient(x, lam_g[: self.certain.m])
        if slopes := self._slopes_at(x):
            more = lam_g[self.certain.m :] @ slopes.rows[:, self.n :]
            gradient[: more.size] += more
        return gradient

    def explain_invalid(self, x: Array, row: int) -> str:
        if row < self.certain.m:
            return self.certain.explain_invalid(x, row)
        try:
            self._quantities(x, self.pool.draws)
        except _Undefined as undefined:
            return undefined.detail
        return f"The slope of {self._name(row)} is not finite for some draw."

    def _aim(self, x: Array, binding: int) -> None:
        smoothed = self.smoothed
        declared = self.verdict.aimed_values(self.level, binding)
        unknown = smoothed.values(x) - smoothed.blended(x)
        clearance = 2 * _MET * smoothed.gauge.window * self.measures.is_chance
        self._settle(x, np.where(np.isnan(declared), unknown, declared + clearance))

    def _settle(self, x: Array, values: Array) -> None:
        """Held outcomes are ordinary rows. The others get these `values` at `x`."""
        smoothed, gauge, is_held = self.smoothed, self.smoothed.gauge, self.smoothed.is_held
        clearance = _CLEAR * gauge.unit + 2 * gauge.rounding
        self._offsets = np.where(is_held, clearance, values - smoothed.values(x))
        self._blended, self.windows = smoothed.blended(x), gauge.window * ~is_held
        self.row_slack = np.r_[np.zeros(self.certain.m), _MET * self.windows]

    def _values(self, x: Array) -> Array:
        if not self._is_gauged:
            try:
                first = self.anchored(x)
            except _Undefined:
                return np.full(len(self.measures), np.nan)
            # Units are measured on this one, so every row of a joint limit must show its slopes.
            members = self.measures.members(
                first.smoothed.quantities(x), first.smoothed.gauge.scales
            )
            softness = largest(members[np.repeat(self.measures.sizes > 1, self.measures.sizes)])
            vars(self).update(vars(first.reshaped(x, Shape(softness or 1.0, bluntness=0.0))))
        return self.smoothed.values(x) + self._offsets

    def _slopes_at(self, x: Array) -> Slopes | None:
        if self._slopes is None or self._slopes[0] != x.tobytes():
            if not np.isfinite(self._values(x)).all():
                return None
            self._slopes = x.tobytes(), Slopes(self.smoothed, x)
        return self._slopes[1]

    def _survey(self, x: Array) -> Survey:
        quantities = self.smoothed.quantities(x)[: self.pool.mass.size]
        scales = self.smoothed.gauge.scales
        return survey_of(self.measures, self.pool, quantities, self._typical_reach(x), scales)

    def _typical_reach(self, x: Array) -> Array:
        return np.median(self._reach(x, self.pool.draws[:_PROBE_DRAWS]), axis=0)

    def _reach(self, x: Array, draws: Array) -> Array:
        """What moving x by its size does to each quantity, in a row for each draw."""
        source = self._source
        steps = self._inward(x, _PROBE) * np.random.default_rng(0).uniform(0, 1, (2, self.n))
        here, *near = (
            source.oracle.each_of(source.quantities, at, draws) for at in (x, *x + steps)
        )
        changes = np.nan_to_num(np.abs(np.array(near) - here), posinf=0.0)
        return changes.max(axis=0) / _PROBE

    def _inward(self, x: Array, share: float) -> Array:
        """Steps of a relative size that stay within the bounds."""
        steps = share * np.maximum(self.x_units, np.abs(x))
        return np.where(x + steps <= self.ubx, steps, -steps * (x - steps >= self.lbx))

    def _quantities(self, x: Array, draws: Array) -> Array:
        oracle = self._source.oracle
        values = oracle.each_of(self._source.quantities, x, draws)
        if not math.isfinite(values.sum()):
            row = int(np.argmin(np.isfinite(values).all(axis=1)))
            raise _Undefined(Status.INVALID_NUMBER, oracle.explain_draw(x, draws[row], "the draw"))
        return values

    def _name(self, row: int) -> str:
        if row < self.certain.m:
            return self.certain.names.constraint(row)
        return self.measures[row - self.certain.m].name


class _Undefined(Stop):
    pass
