"""A primal-dual interior method for elastic quadratic programs, convex or not.

Every finite side of a row becomes  a'd - p + q = b  with p, q >= 0, and its multiplier lives in an
interval: (0, penalty) for an upper limit, (-penalty, 0) for a lower, both for an equation. So the
program always has a solution, and p and q drop out of the linear algebra.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.matrices import diagonal, entries, is_dense, row_sizes, scaled, submatrix
from sqpbackend.linalg.quadratic import QpSolution, QuadraticProgram, WorkingSet

_MAX_ITERATIONS = 100
_HARD_PENALTY = 1e7  # relative to the scaled objective and the multipliers expected
_MILD_PENALTY = 10.0  # a start as for this one is quicker, but can jam if multipliers are huge
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True, slots=True)
class _Standard:
    hessian: Matrix
    gradient: Array
    jacobian: Matrix
    target: Array
    least: Array  # limits of the multipliers
    most: Array
    lower: Array
    upper: Array


def solve_interior(
    qp: QuadraticProgram, checkpoint: Callable[[], None], expected: Array
) -> tuple[QpSolution, bool]:
    """A local minimiser, and whether it meets the rows. `expected` are likely multipliers."""
    equation = qp.row_lower == qp.row_upper
    above = np.flatnonzero(np.isfinite(qp.row_upper))
    below = np.flatnonzero(np.isfinite(qp.row_lower) & ~equation)
    rows, free = np.concatenate((above, below)), np.flatnonzero(qp.lower < qp.upper)
    side = np.concatenate((np.ones(above.size), -np.ones(below.size)))
    step = np.where(qp.lower < qp.upper, 0.0, qp.lower)
    target = np.concatenate((qp.row_upper[above], qp.row_lower[below])) - (qp.jacobian @ step)[rows]

    unit = np.minimum(qp.typical, qp.upper - qp.lower)[free]
    jacobian = scaled(submatrix(qp.jacobian, rows, free), np.ones(rows.size), unit)
    row_unit = row_sizes(jacobian)
    row_unit = np.maximum(row_unit, 1e-6 * np.abs(target))
    row_unit[row_unit == 0] = 1.0
    target = target / row_unit
    hessian = scaled(submatrix(qp.hessian, free, free), unit, unit)
    gradient = (qp.gradient + qp.hessian @ step)[free] * unit
    shortfall = largest(np.where(equation[rows], target, np.minimum(side * target, 0.0)))
    size = max(largest(gradient), largest(entries(hessian)) * min(1.0, max(shortfall, 1e-6))) or 1.0
    guess = largest(expected[rows] * row_unit) / size
    penalty = _HARD_PENALTY * min(max(1.0, 1e-3 * guess), 1e4)
    standard = _Standard(
        hessian / size,
        gradient / size,
        scaled(jacobian, 1 / row_unit, np.ones(free.size)),
        target,
        np.where((side < 0) | equation[rows], -penalty, 0.0),
        np.where(side > 0, penalty, 0.0),
        qp.lower[free] / unit,
        qp.upper[free] / unit,
    )
    path, is_shifted = _settled_path(
        standard, min(_MILD_PENALTY * max(1.0, guess), penalty), penalty, checkpoint
    )

    at_lower, at_upper, over, under = np.split(path.slacks < path.duals, path.splits)
    variables = np.ones(step.size, dtype=int)
    variables[free] = at_upper.astype(int) - at_lower
    step[free] = np.clip(path.point * unit, qp.lower[free], qp.upper[free])
    held = np.where(side > 0, under, over) | equation[rows]
    row_sides, multipliers = np.zeros(equation.size, dtype=int), np.zeros(equation.size)
    row_sides[rows[held]] = side[held]
    np.add.at(multipliers, rows, path.multipliers * size / row_unit)
    residual = standard.jacobian @ path.point - target
    missed = largest(np.where(equation[rows], residual, np.maximum(side * residual, 0.0)))
    consistent = missed <= 1e-10 * max(1.0, largest(path.point)) + 1e-6 * min(shortfall, 1.0)
    return QpSolution(
        step, multipliers, WorkingSet(row_sides, variables), 1e-9, is_shifted
    ), consistent


def _settled_path(
    qp: _Standard, mild: float, penalty: float, checkpoint: Callable[[], None]
) -> tuple["_Path", bool]:
    """The quick attempt, then surer ones. Also says whether the Hessian had to be made convex."""
    path = _Path(qp, mild)
    if path.follow(checkpoint):
        return path, False
    is_shifted = path.largest_shift > 0
    if is_shifted:
        # Nearly a linear program, which still finds a working set for the exchange method.
        convex = diagonal(np.maximum(qp.hessian.diagonal(), 0.0), is_dense(qp.hessian))
        qp = replace(qp, hessian=convex)
        path = _Path(qp, mild)
        if path.follow(checkpoint):
            return path, True
    path = _Path(qp, penalty)
    path.follow(checkpoint)
    return path, is_shifted


class _Path:
    """Mehrotra's predictor and corrector, with the Hessian shifted where the inertia is wrong.

    `slacks` are (d - lower, upper - d, p, q); `duals` are their partners, the last two being the
    multiplier's distances to the top and the bottom of its interval.
    """

    def __init__(self, qp: _Standard, first_penalty: float) -> None:
        self.qp = qp
        m, n = qp.jacobian.shape
        self.splits = [n, 2 * n, 2 * n + m]
        margin = np.minimum(0.25 * (qp.upper - qp.lower), 0.5)
        # Off centre, so that a symmetric saddle at the origin does not hold the path.
        nudge = 0.02 * margin * ((np.arange(1, n + 1) * _GOLDEN) % 1.0 + 0.1)
        self.point = np.clip(nudge, qp.lower + margin, qp.upper - margin)
        residual = qp.jacobian @ self.point - qp.target
        # On the central path of a barrier large enough to leave every multiplier room to move.
        most, least = np.minimum(qp.most, first_penalty), np.maximum(qp.least, -first_penalty)
        barrier = max(1.0, largest(np.where(residual > 0, most, least) * residual))
        middle = barrier / (most - least)
        root = np.hypot(middle, 0.5 * residual) + 0.5 * np.abs(residual)
        larger, smaller = middle + root, middle + middle**2 / root
        top, bottom = barrier / np.where(residual > 0, (larger, smaller), (smaller, larger))
        self.multipliers = np.where(top < bottom, most - top, least + bottom)
        room = np.concatenate((top + (qp.most - most), bottom + (least - qp.least)))
        box = np.concatenate((self.point - qp.lower, qp.upper - self.point))
        self.slacks = np.concatenate((box, barrier / room))
        self.duals = np.concatenate((barrier / box, room))
        self._system = KktSystem(qp.hessian, qp.jacobian)
        self._shift = self.largest_shift = 0.0

    def follow(self, checkpoint: Callable[[], None]) -> bool:
        """Iterate, and say whether that settled the program."""
        jammed = 0
        for _ in range(_MAX_ITERATIONS if self.slacks.size else 0):
            checkpoint()
            force = self.qp.jacobian.T @ self.multipliers
            errors, dual_size, primal_size = self._errors(force)
            barrier = float(self.slacks @ self.duals) / self.slacks.size
            if (max(dual_size, primal_size) <= 1e-10 and barrier <= 1e-12) or barrier <= 1e-18:
                return True
            if self._proves_inconsistent(force):
                return True
            length = self._advance(errors, barrier, dual_size) if self._factorize() else 0.0
            jammed = jammed + 1 if length < 0.02 and not self._shift else 0
            if jammed > 6 or not length:
                return max(dual_size, primal_size, barrier) <= 1e-8
        return not self.slacks.size

    def _errors(self, force: Array) -> tuple[tuple[Array, Array], float, float]:
        """The dual and the primal residual, and their relative sizes."""
        qp, (n, _, split), duals = self.qp, self.splits, self.duals
        curvature = qp.hessian @ self.point
        dual = qp.gradient + curvature + force - duals[:n] + duals[n : 2 * n]
        relief = self.slacks[2 * n : split] - self.slacks[split:]
        primal = qp.jacobian @ self.point - relief - qp.target
        terms = 1.0, largest(curvature), largest(duals[: 2 * n]), 1e-3 * largest(self.multipliers)
        primal_size = largest(primal) / max(1.0, largest(self.point))
        return (dual, primal), largest(dual) / max(terms), primal_size

    def _advance(self, errors: tuple[Array, Array], barrier: float, dual_size: float) -> float:
        """Take one step and return its length."""
        slacks, duals = self.slacks, self.duals
        products = slacks * duals
        if self._shift:  # a shifted step says little about how far the barrier can fall
            goal = (0.5 if dual_size > barrier else 0.2) * barrier - products
        else:
            _, _, slack_move, dual_move = self._direction(*errors, -products)
            length = min(_room(slacks, slack_move), _room(duals, dual_move), 1.0)
            reached = (slacks + length * slack_move) @ (duals + length * dual_move)
            centring = min(max(reached / products.sum(), 0.1) ** 3, 0.9)
            goal = centring * barrier - products - length * slack_move * dual_move
        move, change, slack_move, dual_move = self._direction(*errors, goal)
        if not np.isfinite(slack_move @ dual_move):
            return 0.0
        keep = 0.9 if self._shift else 0.995
        primal = min(1.0, keep * _room(slacks, slack_move))
        dual = min(1.0, keep * _room(duals, dual_move))
        # Equal lengths keep the dual residual falling, but one short one must not hold up both.
        if not self._shift and min(primal, dual) > 0.5:
            primal = dual = min(primal, dual)
        self.point, self.slacks = self.point + primal * move, slacks + primal * slack_move
        self.multipliers, self.duals = self.multipliers + dual * change, duals + dual * dual_move
        return min(primal, dual)

    def _proves_inconsistent(self, force: Array) -> bool:
        """Farkas: the multipliers add the rows up to one that no point of the box can meet."""
        qp = self.qp
        least = np.minimum(force * qp.lower, force * qp.upper).sum()
        return bool(least - self.multipliers @ qp.target > 1e-8 * np.abs(self.multipliers).sum())

    def _factorize(self) -> bool:
        n, _, split = self.splits
        box = self.duals[: 2 * n] / self.slacks[: 2 * n]
        elastic = self.slacks[2 * n :] / self.duals[2 * n :]
        primal, dual = box[:n] + box[n:], elastic[: split - 2 * n] + elastic[split - 2 * n :]
        last, self._shift = self._shift, 0.0
        while not self._system.factorize(primal + self._shift, dual):
            if self._shift > 1e20:
                return False
            first = last / 4 if last else 1e-3 * float(np.median(primal))
            self._shift = (3 if last else 10) * self._shift or first
        self.largest_shift = max(self.largest_shift, self._shift)
        return True

    def _direction(
        self, dual_error: Array, primal_error: Array, goal: Array
    ) -> tuple[Array, Array, Array, Array]:
        n, _, split = self.splits
        box, elastic = goal[: 2 * n] / self.slacks[: 2 * n], goal[2 * n :] / self.duals[2 * n :]
        m = split - 2 * n
        move, change = self._system.solve(
            box[:n] - box[n:] - dual_error, elastic[:m] - elastic[m:] - primal_error
        )
        box_move, room_move = np.concatenate((move, -move)), np.concatenate((-change, change))
        box_dual_move = box - self.duals[: 2 * n] / self.slacks[: 2 * n] * box_move
        elastic_move = elastic - self.slacks[2 * n :] / self.duals[2 * n :] * room_move
        slack_move = np.concatenate((box_move, elastic_move))
        return move, change, slack_move, np.concatenate((box_dual_move, room_move))


def _room(values: Array, move: Array) -> float:
    """The longest step that keeps `values` positive."""
    steepest = -float((move / values).min())
    return 1 / steepest if steepest > 0 else np.inf
