"""The stopping test that all algorithms share.

For a point and multipliers chosen before the draws, let r be the Lagrangian gradient estimated on
them. Then  max_i (|r_i| + t * error_i + c * influence_i)  bounds the true error from above at the
level of t. No allowance for the number of entries is needed, as only the entry whose true error is
largest has to be covered. The last term guards against skew and rare outcomes; c is the constant
of the Poisson upper limit. Look k is made at level (1 - confidence) / (k (k + 1)), so that all
looks together keep to the confidence.

With `tol`, that bound must be within it. Without, the same margins bound the objective still to be
gained (`gap.py`), which must be no more than an error of 1% of one draw's noise would cost.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from sqpbackend.algorithms.base import Iterate, Task
from sqpbackend.arrays import Array, largest
from sqpbackend.certificate.curvature import lagrangian_hessian
from sqpbackend.certificate.faces import gain_on_a_face
from sqpbackend.certificate.gap import UNKNOWN, Gap
from sqpbackend.certificate.local_model import LocalModel
from sqpbackend.certificate.saddles import lower_point
from sqpbackend.linalg.face import Face
from sqpbackend.oracle import Batch, Estimate, Oracle
from sqpbackend.oracle.accuracy import gradient_noise, growth_needed, growth_to_reach
from sqpbackend.oracle.blend import Blend
from sqpbackend.problem import Problem
from sqpbackend.problem.kkt_point import fit_multipliers, nearest_feasible
from sqpbackend.problem.units import Units
from sqpbackend.status import Status, Stop

_FIRST_SCREEN = 256
_MOST_LOOKS, _MOST_GROWTH = 3, 4  # on one point; beyond them, a better point is the cheaper way
_SCATTER_SHARE = 1 / 4  # of the fewest draws that a test takes
_SCATTER_SHARE_WITH_TOL = 1 / 16  # where their spread sets no tolerance, and only shapes a margin
_PROMISING = 100.0  # tolerances of an exact error, within which its gap is worth measuring
_BEYOND_ROUNDING = 1e5  # roundings of a gap, beyond which ill-conditioning does not explain it


class Budget(Protocol):
    @property
    def samples_left(self) -> int: ...
    def check_reachable(self, samples: float) -> None: ...


@dataclass(frozen=True)
class Assessment:
    """A point measured on draws that did not produce it. `error` and `bound` are in user units."""

    x: Array
    lam_g: Array
    lam_x: Array
    estimate: Estimate
    error: float = math.nan  # the estimate of stationarity and complementarity
    bound: float = math.inf  # what the true error is within, at the stated confidence
    feasible: bool = False
    passed: bool = False
    gap: Gap = UNKNOWN
    lower: Array | None = None  # a clearly better point, if this one is a summit or a saddle
    kink_width: float = 0.0  # within which kinks counted as active
    is_blended: bool = False  # whether the gradient is a blend of those around a kink
    batch: Batch | None = None
    rows: Problem | None = None  # the constraints on the test's draws, if some are sampled

    @property
    def is_acceptable(self) -> bool:
        """Whether the gap is so near rounding that it will do, if no method can close it."""
        is_near = self.gap.bound <= _BEYOND_ROUNDING * self.gap.rounding
        return is_near and self.feasible and not self.kink_width


class StoppingTest:
    """`task` is in measured units, as are all points."""

    def __init__(self, task: Task, budget: Budget) -> None:
        self._task, self._budget = task, budget
        self._problem, self._oracle, self._accuracy = task.problem, task.oracle, task.accuracy
        self._looks = 0
        self._blend: Blend | None = None  # while its point is tested
        self._face: Face | None = None  # likewise
        self._model: tuple[Array, LocalModel, Array] | None = None

    def certify_iterate(self, iterate: Iterate) -> Assessment:
        assert iterate.lam_g is not None and iterate.lam_x is not None
        count, self._blend = max(iterate.batch, iterate.test_size), iterate.blend
        self._face = iterate.face
        try:
            found = self.certify(iterate.x, iterate.lam_g, iterate.lam_x, count, iterate.rounded)
        finally:
            self._blend = self._face = None
        return replace(found, is_blended=bool(iterate.blend and iterate.blend.weights.size > 1))

    def certify(
        self, x: Array, lam_g: Array, lam_x: Array, count: int, rounded: Oracle | None = None
    ) -> Assessment:
        """Test on about `count` fresh draws, and on more while that is likely to settle it."""
        oracle, sampler = rounded or self._oracle, self._oracle.sampler
        count = max(count, sampler.trusted_count)
        for _ in range(_MOST_LOOKS):
            batch = sampler.whole() if sampler.population else sampler.for_tests.draw_evenly(count)
            found = self.measure(x, lam_g, lam_x, batch, oracle)
            if not found.estimate.is_finite:
                raise Stop(Status.INVALID_NUMBER, self._oracle.explain_invalid(x, batch))
            if found.feasible and (found.passed or self._accuracy.tol is None):
                found = self.with_gap(found, batch, oracle)
            if found.passed or batch.exact or not found.feasible:
                break
            growth = self._growth_to_pass(found)
            if growth > _MOST_GROWTH or growth * batch.count > self._budget.samples_left:
                break
            count = math.ceil(max(growth, 2) * batch.count)
        return found

    def screen(self, x: Array, is_last_chance: bool = False) -> Assessment | None:
        """Make `x` feasible, fit multipliers, and certify only if that looks like passing.

        Screening claims nothing, so it spends none of the confidence. None if `x` is too far from
        feasible to judge.
        """
        accuracy, sampler = self._accuracy, self._oracle.sampler
        feasible = nearest_feasible(
            self._problem, x, accuracy.constr_viol_tol, self._task.checkpoint
        )
        if feasible is None:
            return None
        count = _FIRST_SCREEN
        while True:
            # Most screens fail at once, and Sobol points take longer to set up.
            batch = sampler.draw(count) if count == _FIRST_SCREEN else sampler.draw_evenly(count)
            fitted = self.fit(feasible, batch)
            if not fitted.estimate.is_finite:
                return fitted
            seen, error = self._as_judged(fitted)
            tolerance = accuracy.tolerance(seen)
            if batch.exact:
                is_worth = accuracy.tol is None and (
                    is_last_chance or error <= _PROMISING * tolerance
                )
                return self.with_gap(fitted, batch) if fitted.passed or is_worth else fitted
            if error - gradient_noise(seen) > 0.7 * tolerance and not is_last_chance:
                return fitted
            growth = growth_needed(seen, tolerance, sampler.rate)
            if accuracy.sampled and (growth <= 1 or error - gradient_noise(seen) > 0.7 * tolerance):
                if error > 0.8 * tolerance and (accuracy.tol or not is_last_chance):
                    return fitted
                return self.certify(feasible, fitted.lam_g, fitted.lam_x, batch.count)
            if accuracy.sampled and batch.count >= sampler.trusted_count:
                least = growth_needed(seen, tolerance, sampler.best_rate)
                self._budget.check_reachable(least * batch.count)
            count = math.ceil(batch.count * min(max(1.2 * growth, 2), _MOST_GROWTH))

    def fit(self, x: Array, batch: Batch) -> Assessment:
        """Fit multipliers on `batch`. Having seen its draws, this bounds nothing unless exact."""
        estimate = self._oracle.gradient(x, batch, spread=True)
        # A fit spreads the residual evenly in the units in which it is made, and `tol` has its own.
        problem = self._problem.in_users_units if self._accuracy.tol else self._problem
        units = self._problem.units if self._accuracy.tol else Units.users(problem.n, problem.m)
        at = x * units.x
        g, jacobian = problem.constraints(at), problem.jacobian(at)
        lam_g, lam_x = np.zeros(g.size), np.zeros(x.size)
        if estimate.is_finite and np.isfinite(g).all():
            fitted = fit_multipliers(problem, at, g, jacobian, estimate.gradient * units.gradient)
            lam_g, lam_x = fitted[0] / units.lam_g, fitted[1] / units.gradient
        return replace(
            self._assess(x, lam_g, lam_x, estimate, 0.0 if batch.exact else math.inf), batch=batch
        )

    def measure(
        self, x: Array, lam_g: Array, lam_x: Array, batch: Batch, oracle: Oracle | None = None
    ) -> Assessment:
        """One look, at the KKT error."""
        oracle = oracle or self._oracle
        estimate = self._gradient(oracle, x, lam_g, batch)
        self._looks += 1
        spread = estimate.gradient_spread
        student, guard = self._margins(spread.freedom, self._looks)
        found = self._assess(
            x, lam_g, lam_x, estimate, student * spread.error + guard * spread.influence
        )
        return replace(found, kink_width=oracle.kink_width, batch=batch)

    def with_gap(self, found: Assessment, batch: Batch, oracle: Oracle | None = None) -> Assessment:
        """The latest look at a feasible point, judged by its gap and searched for a way down."""
        oracle, estimate, x = oracle or self._oracle, found.estimate, found.x
        if not x.size:
            return replace(found, gap=Gap(0.0, 0.0, 0.0, 0.0, 0.0), passed=found.feasible)
        if self._model is None or self._model[0] is not x:
            # Noise may put a sample's solution on the wrong kink, so its own does not hold it.
            curved = oracle if batch.exact else self._oracle
            hessian = lagrangian_hessian(self._task, curved, x, found.lam_g, batch)
            model = LocalModel(self._task, x, found.lam_g, found.lam_x, hessian, self._face)
            self._model = x, model, self._scatter(oracle, found, batch)
        _, model, scatter = self._model
        replicates = estimate.gradient_spread.replicates
        if replicates is not None and not batch.is_even:
            scatter = math.sqrt(batch.count) * replicates
        # With `tol` the multipliers' signs have been tested, and sparse factors are dear.
        exchanges = self._accuracy.tol is None or self._problem.dense
        gap = model.gap(
            estimate,
            scatter,
            lambda freedom: self._margins(freedom, max(self._looks, 1)),
            exchanges,
        )
        gap = self._allowing(gap, found)
        if not batch.exact:
            flat = gain_on_a_face(self._task, x, found.lam_g, estimate)
            gap = gap._replace(unseen=gap.unseen + flat)
        worthwhile = gap.tolerance + _BEYOND_ROUNDING * gap.rounding
        lower = model.bend and lower_point(
            self._task, oracle, x, found.lam_g, model.bend, worthwhile
        )
        passed = (
            found.passed if self._accuracy.tol else found.feasible and gap.bound <= gap.tolerance
        )
        if lower:
            gap = gap._replace(unseen=gap.unseen + lower[1])
        return replace(found, gap=gap, passed=passed, lower=lower[0] if lower else None)

    def _gradient(self, oracle: Oracle, x: Array, lam_g: Array, batch: Batch) -> Estimate:
        """The objective's, with the sampling error of the Lagrangian's."""
        if self._blend:
            return self._blend.gradient(oracle, x, batch)
        return oracle.gradient(x, batch, spread=True)

    def _are_limits_met(self) -> bool:
        return True

    def _allowing(self, gap: Gap, found: Assessment) -> Gap:
        if (blend := self._blend) is None:
            return gap
        return gap._replace(
            tolerance=gap.tolerance + 10 * blend.precision, unseen=gap.unseen + blend.slack
        )

    def _scatter(self, oracle: Oracle, found: Assessment, batch: Batch) -> Array:
        """Rows that vary as one draw's gradient does, which Sobol replicates do not show."""
        x = found.x
        if not batch.is_even:
            return np.empty((0, x.size))
        sampler = oracle.sampler.for_surveys
        share = _SCATTER_SHARE_WITH_TOL if self._accuracy.tol else _SCATTER_SHARE
        plain = sampler.draw_in_groups(round(share * sampler.trusted_count))
        replicates = oracle.gradient(x, plain, spread=True).gradient_spread.replicates
        if replicates is None or not np.isfinite(replicates).all():
            raise Stop(Status.INVALID_NUMBER, self._oracle.explain_invalid(x, plain))
        return math.sqrt(plain.count) * replicates

    def _assess(
        self, x: Array, lam_g: Array, lam_x: Array, estimate: Estimate, margin: Array | float
    ) -> Assessment:
        problem = self._problem
        g, jacobian = problem.constraints(x), problem.jacobian(x)
        residual = np.abs(estimate.gradient + jacobian.T @ lam_g + lam_x)
        error, bound = (problem.kkt_error(x, g, residual + m, lam_x, lam_g) for m in (0.0, margin))
        if not (estimate.is_finite and bound < math.inf):
            bound = math.inf
        feasible = problem.is_feasible(x, g, jacobian, self._accuracy.constr_viol_tol)
        feasible = feasible and self._are_limits_met()
        passed = feasible and bound <= (self._accuracy.tol or -math.inf)
        return Assessment(x, lam_g, lam_x, estimate, error, bound, feasible, passed)

    def _as_judged(self, found: Assessment) -> tuple[Estimate, float]:
        """The estimate and its KKT error, as samples are sized by them."""
        problem, x = self._problem, found.x
        seen = self._accuracy.as_judged(
            found.estimate, found.lam_x, problem.units.gradient, problem.lbx == problem.ubx
        )
        if self._accuracy.tol:
            return seen, found.error
        residual = found.estimate.gradient + problem.jacobian(x).T @ found.lam_g + found.lam_x
        slackness = problem.complementarity(x, problem.constraints(x), found.lam_x, found.lam_g)
        return seen, max(largest(residual), slackness)

    def _level(self, look: int) -> float:
        return (1 - self._accuracy.confidence) / (look * (look + 1))

    def _margins(self, freedom: float, look: int) -> tuple[float, float]:
        """The factors of the standard error and of the influence."""
        level = self._level(look)
        return -special.stdtrit(min(freedom, 1e9), level), (special.ndtri(level) ** 2 + 2) / 3

    def _growth_to_pass(self, failed: Assessment) -> float:
        """How much larger the next look must be, if half of the noise seen was not real error."""
        spread = self._as_judged(failed)[0].gradient_spread
        student, guard = self._margins(spread.freedom, self._looks + 1)
        if limit := self._accuracy.tol:
            error, noise = failed.error, gradient_noise(self._as_judged(failed)[0])
            slow, fast = student * largest(spread.error), guard * largest(spread.influence)
        else:
            error, slow, fast, limit = np.sqrt(failed.gap[:4])
            stricter = student / self._margins(spread.freedom, self._looks)[0]
            noise, slow, fast = slow, stricter * slow, stricter**2 * fast
        room = limit - max(error - 0.5 * noise, 0.0)
        if not room > 0.2 * limit:
            return math.inf
        return growth_to_reach(slow + 0.5 * noise, fast, room, self._oracle.sampler.rate)
