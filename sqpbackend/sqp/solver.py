"""One step of trust-region SQP: solve the subproblem, search along it, or restore feasibility.

A large program is given Newton's steps on a working set while those come cheaply, and then interior
steps. Only where these fail too does it pay for subproblems in a trust region.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.matrices import entries, is_dominant
from sqpbackend.sqp.barrier import Walls
from sqpbackend.sqp.correction import bent
from sqpbackend.sqp.funnel import Funnel, gain_between
from sqpbackend.sqp.interior_path import InteriorPath
from sqpbackend.sqp.program import Constraints, NoProgress, Point
from sqpbackend.sqp.region import NEGLIGIBLE, SMALLEST_RADIUS, TrustRegion
from sqpbackend.sqp.restoration import Restoration
from sqpbackend.sqp.subproblem import Proposal, Subproblems

_SHARES = (1.0, 0.4, 0.15, 0.05)  # of a step, tried before a new subproblem is solved
_MANY_SHARES = tuple(0.4**k for k in range(16))  # where a box would cost more than they do
NEARLY_FEASIBLE = 1e-6  # a weighted violation that one Newton step removes
_REOPENED_RADIUS, _REOPENED_FUNNEL = 0.1, 1e-2  # room for the first step on a changed program
_FEW_ROWS = 100  # beyond, exchanges seldom settle, and a subproblem takes dozens of factorisations
_SETTLED_STEPS = 12  # at the end of a path, after which more are unlikely to help


@dataclass(frozen=True)
class Temper:
    """How daring a run is. Different tempers meet different dead ends."""

    radius: float
    funnel: float = 1.0  # its first width, as a multiple of the first violation
    patient: bool = False  # whether restoration goes on however slowly it gains
    feasibility_first: bool = False  # whether the objective waits until the constraints are met
    interior: bool = True  # whether a large program may take interior steps


class Sqp:
    """`feasibility` is the tolerance on the constraints. `checkpoint` may raise to end a step."""

    def __init__(
        self,
        start: Point,
        temper: Temper,
        feasibility: Array | float,
        checkpoint: Callable[[], None] = lambda: None,
        warm: tuple[Array, np.ndarray] | None = None,
    ) -> None:
        """`warm` holds multipliers of the rows, and the side on which each variable is held."""
        lam_g, held = warm or (np.zeros(start.g.size), np.zeros(start.x.size, dtype=int))
        self.region = TrustRegion(start, temper.radius, feasibility)
        self._subproblems = Subproblems(self.region, lam_g, held, checkpoint)
        self._restoration = Restoration(self.region, temper.patient, checkpoint)
        self._funnel = Funnel(temper.funnel * max(1.0, 1.5 * self.region.violation(start)))
        self._feasibility_first = temper.feasibility_first
        # No step raises a row's excess above this. A rounded maximum needs it, since its model
        # knows nothing of the pieces that are about to overtake.
        self.ceilings: Array | float = np.inf
        self._was_cut_short = True  # whether the last step fell short of the model's minimiser
        # Each side of the box met costs a sparse factorisation, so none is imposed until needed.
        self._trusts_newton = not start.problem.dense
        self.share = 1.0  # of the last step that the line search kept
        self._backtracks = False  # whether a step that had to be shortened keeps that trust
        self._checkpoint = checkpoint
        self._path: InteriorPath | None = None
        self._wants_path = False
        self._is_for_paths = temper.interior and not start.problem.dense
        self._may_enter, self._settled_steps = self._is_for_paths, 0

    @property
    def lam_g(self) -> Array:
        return self._path.lam_g if self._path else self._subproblems.lam_g

    @property
    def lam_x(self) -> Array | None:
        """The bounds' multipliers, if the point keeps off the bounds and so cannot show them."""
        return self._path.lam_x if self._path else None

    @property
    def face(self) -> Face | None:
        """The factors of the last subproblem, if it ended with any."""
        return self._subproblems.solver.face

    @property
    def barrier(self) -> float:
        """The weight that keeps the point from its limits; 0 unless interior steps are to come."""
        return self._path.barrier if self._path and not self._path.is_settled else 0.0

    @property
    def is_under_way(self) -> bool:
        """Whether the last step was an interior one that went as planned."""
        return bool(self.barrier and self._path and not self._path.was_cut_short)

    def reopen(self, feasibility: Array | None = None) -> None:
        """The program has changed, so what was learnt at short range no longer holds."""
        if feasibility is not None:
            self.region.tolerate(feasibility)
        if self._path and self._path.is_settled:
            self._leave_path()
            self._trusts_newton = True
        self._may_enter = self._is_for_paths
        self.region.radius = max(self.region.radius, _REOPENED_RADIUS)
        self._funnel.width, self._was_cut_short = max(self._funnel.width, _REOPENED_FUNNEL), True

    def drop_box(self) -> None:
        """Shorten Newton's steps along their line, for as long as that finds a lower point."""
        self._trusts_newton = self._backtracks = True

    def propose(self, point: Point, hessian: Matrix) -> Proposal | None:
        """The step that would be tried first; None if no subproblem gives one."""
        if isinstance(hessian, LowRankSum):
            self._leave_path()
            self._may_enter = False
            is_free = self._trusts_newton and hessian.is_newtons and point.objective.gradient.any()
            if is_free and (proposal := self._subproblems.newton(point, hessian)):
                return proposal
            return self._subproblems.by_products(point, hessian)
        if self._path:
            return None
        is_linear = not largest(entries(hessian)) and point.objective.gradient.any()
        may_be_free = self._trusts_newton and not is_linear
        if may_be_free and (proposal := self._subproblems.newton(point, hessian)):
            return proposal
        self._trusts_newton = False
        self._wants_path = self._may_enter and not _suits_a_box(point.problem)
        if self._wants_path:
            return None
        proposal = self._subproblems.boxed(point, hessian)
        # With no rows, a shift does as well as a nonconvex subproblem, for far less.
        if self._may_enter and not point.g.size and proposal and proposal.solution.shifted:
            self._wants_path = not is_dominant(hessian)
        return None if self._wants_path else proposal

    def step(
        self,
        point: Point,
        hessian: Matrix,
        proposal: Proposal | None = None,
        doubt: Array | None = None,
    ) -> Point:
        """The next point, given the Lagrangian's Hessian, and the `proposal` if one was made.

        Interior steps make no effort over an error in the gradient that is within `doubt`.
        """
        region = self.region
        region.invalid, self.share = None, 1.0
        if self._was_cut_short:
            region.reweigh(point)
        violation = region.violation(point)
        self._funnel.width = max(self._funnel.width, violation)  # the constraints may be new
        self._feasibility_first = self._feasibility_first and violation > NEARLY_FEASIBLE
        if violation and (self._feasibility_first or not self._restoration.is_finished):
            return self._restore(point)
        while region.radius >= SMALLEST_RADIUS:
            proposal = proposal or self.propose(point, hessian)
            if proposal is None and self._wants_path:
                if trial := self._step_inside(point, hessian, doubt):
                    return trial
                continue
            if proposal is None:
                return self._reach_out(point, hessian) or self._restore(point)
            length = proposal.length
            if length < NEGLIGIBLE <= 1e-3 * region.radius:  # and not for want of room
                return self._take_on_trust(point, proposal)
            trial, share, ratio = self._search(point, proposal)
            is_served = share == 1 or (self._backtracks and trial is not None)
            self._trusts_newton = self._trusts_newton and is_served
            if trial is None:
                region.radius, proposal = _SHARES[1] * share * min(region.radius, length), None
                continue
            is_on_box = proposal.is_boxed and length > 0.99 * region.radius
            self._was_cut_short = share < 1 or proposal.solution.shifted or is_on_box
            self.share = share
            if share < 1 and not self._trusts_newton:
                region.radius = min(region.radius, length) * share**0.5
            elif share == 1:
                region.resize(length, ratio)
            return trial
        raise NoProgress(region.invalid)

    def _step_inside(self, point: Point, hessian: Matrix, doubt: Array | None) -> Point | None:
        """None if the path has nothing more to give. After a dead end, none is begun again."""
        self._path = self._path or InteriorPath(self.region, point, self.lam_g, self._checkpoint)
        self._settled_steps = self._settled_steps + 1 if self._path.is_settled else 0
        self._was_cut_short = False
        if self._settled_steps <= _SETTLED_STEPS:
            if trial := self._path.step(point, hessian, 0 * point.x if doubt is None else doubt):
                return trial
            self._is_for_paths = self._path.is_settled
        self._leave_path()
        self._subproblems.restrain_multipliers(point)
        self._may_enter, self._was_cut_short = False, True
        return None

    def _leave_path(self) -> None:
        if path := self._path:
            self._subproblems.lam_g, self._subproblems.working = path.lam_g, path.working
        self._path, self._wants_path = None, False

    def _search(self, point: Point, proposal: Proposal) -> tuple[Point | None, float, float]:
        """The first acceptable point along the step, its share of the step, and how well it did."""
        region, (qp, solution, _) = self.region, proposal
        before = region.violation(point)
        price = float(np.abs(solution.multipliers) @ np.abs(point.excess))
        for share in _MANY_SHARES if self._backtracks and not proposal.is_boxed else _SHARES:
            step = share * solution.step
            x, g = bent(region, point, step, solution.working, self._subproblems.solver.face)
            after = region.violation(point, g)
            is_low = (point.problem.excess(g) <= np.maximum(self.ceilings, point.excess)).all()
            if is_low and after <= self._funnel.width and (trial := region.evaluate(point, x, g)):
                gain, promise = gain_between(point, trial), -qp.value(step)
                ratio = self._funnel.judge(gain, promise, share * price, before, after, share)
                if ratio is not None:
                    self._subproblems.adopt(trial, solution, share)
                    return trial, share, ratio
        return None, share, 0.0

    def _take_on_trust(self, point: Point, proposal: Proposal) -> Point:
        region, solution = self.region, proposal.solution
        x, g = bent(region, point, solution.step, solution.working, self._subproblems.solver.face)
        if not np.array_equal(x, point.x) and region.violation(point, g) <= self._funnel.width:
            point = region.evaluate(point, x, g) or point
        self._subproblems.adopt(point, solution, 1.0)
        self._was_cut_short = False
        return point

    def _reach_out(self, point: Point, hessian: Matrix) -> Point | None:
        self._was_cut_short = True
        if proposal := self._subproblems.far(point, hessian):
            trial, share, _ = self._search(point, proposal)
            self.region.widen_to(share * proposal.length if trial else 0.0)
            return trial
        return None

    def _restore(self, point: Point) -> Point:
        trial = self._restoration.step(point)
        self._funnel.narrow(self.region.violation(point))
        self._subproblems.restrain_multipliers(trial)
        self._was_cut_short = True
        return trial


def _suits_a_box(problem: Constraints) -> bool:
    """Few rows make it affordable. Among equations alone it has no working set to find."""
    return not problem.m or (problem.m <= _FEW_ROWS and Walls(problem).entries.size > 0)
