"""Chooses cheap curvature for a sample average: from a subsample, differences or secants."""

from collections.abc import Callable
from functools import partial

from sqpbackend.algorithms.base import Task
from sqpbackend.algorithms.ra_sqp import tail_curvature
from sqpbackend.algorithms.shared import kink_curvature
from sqpbackend.arrays import Array, Matrix
from sqpbackend.oracle import Batch, Oracle
from sqpbackend.oracle.objective import DIFFERENCE_VARIABLES, SPARSE_COLUMN
from sqpbackend.sqp import Point, hessians
from sqpbackend.sqp.hessians import HessianModel

_FEW_VARIABLES = 30  # secants learn a direction a step, so many more need a Hessian


class Curvature:
    """The Hessian of the Lagrangian: what can be computed, plus a secant model of the rest.

    The rest is the curvature that averaging gives to kinks, which no single draw shows, and any
    part for which CasADi has no second derivatives.
    """

    def __init__(self, task: Task, method: str, batch: Batch) -> None:
        problem, oracle = self._problem, self._oracle = task.problem, task.oracle
        method = _cheapest(oracle) if method == "auto" else method
        self._length = oracle.functions.difference_step
        has_corners = method == "rounded" or (
            method == "tail" and oracle.functions.has_cheap_hessian
        )
        is_incomplete = method == "bfgs" or (oracle.has_kinks and not has_corners)
        size = self._first_size(method)
        if is_incomplete and method == "exact" and batch.exact and size >= batch.count:
            is_incomplete = not _has_continuous_slopes(oracle)  # else its rows hold all curvature
        # Only a complete model can tell that its subsample misleads.
        kind = Subsampled if is_incomplete or oracle.has_kinks else GrowingSubsample
        self._objective = kind(oracle, lambda some: self._of_objective(method, some), size, batch)
        known = hessians.Zero() if method == "bfgs" else self._objective
        objective = hessians.Secant(known, problem.n) if is_incomplete else known
        self._renewed: hessians.Renewed | None = None
        if method == "renewed":
            objective = self._renewed = hessians.Renewed(known, problem.n)
        self.model: HessianModel
        if method == "differences" and not (
            oracle.deterministic or problem.has_cheap_constraint_hessian
        ):
            self.model = hessians.Sum(objective, hessians.DifferencedConstraints(self._length))
        elif problem.has_constraint_hessian:
            self.model = hessians.Sum(objective, hessians.ExactConstraints())
        else:
            self.model = hessians.LagrangianSecant(known, problem.n)

    def follow(self, batch: Batch) -> None:
        self._objective.follow(batch)
        if self._renewed:
            self._renewed.is_due = True

    def _of_objective(self, method: str, batch: Batch) -> HessianModel:
        oracle = self._oracle
        if method in ("exact", "renewed"):
            return hessians.Computed(lambda x: oracle.hessian(x, batch))
        if method == "tail":
            hinge = hessians.Computed(lambda x: tail_curvature.tail_hessian(oracle, x, batch))
            is_cheap = oracle.functions.has_cheap_hessian
            return hessians.Sum(hinge, *[self._of_objective("exact", batch)] * is_cheap)
        if method == "rounded":
            return hessians.Computed(
                lambda x: kink_curvature.hessian_with_corners(oracle, x, batch)
            )
        gradients = partial(oracle.gradients, batch=batch)
        kind = hessians.Computed if oracle.deterministic else hessians.Lagged
        return kind(lambda x: hessians.differences(gradients, x, self._problem, self._length))

    def _first_size(self, method: str) -> int:
        """Draws for a Hessian within `STALE`: a few for each variable, or for each random input."""
        if method == "tail":
            return tail_curvature.draws_for(self._oracle)
        if method == "renewed":
            return self._oracle.functions.corner_draws or kink_curvature.DRAWS
        if method == "rounded":
            return kink_curvature.DRAWS
        if self._oracle.sampler.sobol or (not self._problem.dense and method == "exact"):
            return min(32 * (1 + self._oracle.functions.model.random_count // 16), 1024)
        return max(32, min(4 * self._problem.n, 1024))


class Subsampled(HessianModel):
    """A model made on `size` draws of its own, or on the sample itself if that is no larger."""

    def __init__(
        self, oracle: Oracle, make: Callable[[Batch], HessianModel], size: int, sample: Batch
    ) -> None:
        self._oracle, self._make, self._size, self._sample = oracle, make, size, sample
        self._model: HessianModel | None = None
        self._draws = sample

    def follow(self, sample: Batch) -> None:
        if self._draws is self._sample or self._size >= sample.count:
            self._model = None
        self._sample = sample

    def matrix(self, point: Point, lam_g: Array) -> Matrix:
        if self._model is None:
            whole, sampler = self._size >= self._sample.count, self._oracle.sampler
            self._draws = self._sample if whole else sampler.draw_evenly(self._size, 1)
            self._model = self._make(self._draws)
        return self._model.matrix(point, lam_g)

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        if self._model is not None:
            self._model.learn(before, after, lam_g)


class GrowingSubsample(Subsampled):
    """Tells a subsample that is too small from an objective that is far from quadratic."""

    def learn(self, before: Point, after: Point, lam_g: Array) -> None:
        predicted = self.matrix(before, lam_g) @ (after.x - before.x)
        super().learn(before, after, lam_g)
        if self._draws is not self._sample and hessians.mispredicts(predicted, before, after):
            first, second = (self._oracle.gradient(p.x, self._draws) for p in (before, after))
            if hessians.mispredicts(second.gradient - first.gradient, before, after):
                self._size, self._model = 4 * self._size, None


def _has_continuous_slopes(oracle: Oracle) -> bool:
    functions = oracle.functions
    if not (functions.is_scalar_graph and functions.has_cheap_hessian):
        return False
    return getattr(functions.value.kernel(False), "has_only_squared_hinges", False)


def _cheapest(oracle: Oracle) -> str:
    functions, n = oracle.functions, oracle.functions.model.n
    if functions.corner_draws and functions.corners:
        return "renewed"
    if tail_curvature.has_sampled_tail(oracle):
        return "tail"
    corners = functions.cheap_corners if oracle.has_kinks and n > _FEW_VARIABLES else None
    if corners and corners.rounded.hessian_entries <= min(0.1 * n, SPARSE_COLUMN) * n:
        return "rounded"
    if functions.can_form_hessian(1) if oracle.deterministic else functions.has_cheap_hessian:
        return "exact"
    return "differences" if n <= DIFFERENCE_VARIABLES and not oracle.has_kinks else "bfgs"
