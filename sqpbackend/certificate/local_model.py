"""The quadratic model behind a gap.

- Wrong active set: a limit is held only while its multiplier clearly has the right sign. By weak
  duality, the gain on such a face is at least that of the whole model. Among sparse rows, a limit
  that is let go keeps the multiplier it came with, for which that holds too. Twin limits share a
  force in no certain way, and without it the step would run far through both.
- Flat directions: curvature is added until noise at the tolerance moves no variable by more than
  its own size. A slope beyond that noise gets no such help.
- Kinks: the Hessian is that of the expectation, as `curvature.py` measures it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sqpbackend.algorithms.base import Task
from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.certificate.curvature import Product
from sqpbackend.certificate.gap import UNKNOWN, Gap, noise_gains, tolerated_gains
from sqpbackend.certificate.limits import Limits
from sqpbackend.certificate.probed_face import ProbedFace
from sqpbackend.linalg.eigen import Bend, least_curvature
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.matrices import diagonal, is_dense, scaled, submatrix
from sqpbackend.linalg.quadratic import WorkingSet
from sqpbackend.oracle import Estimate
from sqpbackend.oracle.accuracy import NOISE_TOLERANCE

_SETTLED = 1e-7  # a relative error in x whose cost is the rounding of the objective
_CANCELLED = 1e-12  # what is left of a sum, relative to its terms, when it should be 0
_ON_BOUND = 1e-8  # a relative distance that counts as none
_SLIGHT_BEND = 3e-9  # of the slope: curvature that gains less than an escape from a saddle must
_FAR = 100.0  # sizes of x, beyond which a flat slope is not followed
_EXCHANGES, _DAMPINGS = 20, 20  # far more than either takes near a solution
_NOISE_VALUES, _FEWEST_VECTORS = 2 * 10**5, 4  # each noise vector costs a solve


class _Steps(NamedTuple):
    added: Array  # to the Hessian's diagonal
    step: Array
    change: Array  # of the rows' multipliers
    spreading: Array  # the steps that noise at the tolerance causes
    is_flat: bool


class LocalModel:
    """At a point, with multipliers that suggest its active set."""

    def __init__(
        self,
        task: Task,
        x: Array,
        lam_g: Array,
        lam_x: Array,
        hessian: Matrix | Product,
        offered: Face | None = None,
    ) -> None:
        """The factors of the `offered` face are used if its matrices turn out to be these."""
        self._offered = None if callable(hessian) else offered
        problem, self._checkpoint = task.problem, task.checkpoint
        self._x, self._lam_g = x, lam_g
        self._jacobian, g = problem.jacobian(x), problem.constraints(x)
        self._size = np.minimum(np.maximum(1.0, np.abs(x)), problem.ubx - problem.lbx)
        self._size[self._size == 0] = 1.0
        self._product = hessian if callable(hessian) else None
        self._hessian: Matrix = (
            diagonal(np.zeros(x.size), problem.dense) if self._product else hessian
        )
        reach = problem.row_tolerance(task.accuracy.constr_viol_tol) + _CANCELLED * np.abs(g)
        slopes = np.abs(self._jacobian.T @ lam_g + lam_x) * (problem.lbx < problem.ubx)
        negligible = _CANCELLED * largest(slopes * np.maximum(1.0, np.abs(x)))
        leans = self._leans = not problem.dense and g.size > 0
        self._rows = Limits(g, problem.lbg, problem.ubg, reach, lam_g, negligible, leans)
        self._bounds = Limits(
            x, problem.lbx, problem.ubx, _ON_BOUND * self._size, lam_x, negligible, leans
        )
        self._last: tuple[WorkingSet, Face | ProbedFace] | None = None
        self.bend: Bend | None = None  # the most negative curvature on the last face

    def gap(
        self,
        estimate: Estimate,
        scatter: Array,
        margins: Callable[[float], tuple[float, float]],
        exchanges: bool,
    ) -> Gap:
        """The rows of `scatter` vary as one draw's gradient does.

        `margins` gives the factors of standard error and influence for some degrees of freedom.
        Without `exchanges`, the active set is the one that the multipliers suggest.
        """
        spread, most = (
            estimate.gradient_spread,
            max(_NOISE_VALUES // (self._x.size + 1), _FEWEST_VECTORS),
        )
        errors = scatter[:0] if spread.replicates is None else spread.replicates[:most]
        student, guard = margins(max(len(errors) - 1, 1))
        # An entry that varies only on rare draws may not have varied in these.
        scatter = np.where(scatter.any(axis=0), scatter[:most], spread.deviation)
        errors, scatter = student * errors, NOISE_TOLERANCE * scatter
        terms = np.abs(estimate.gradient) + abs(self._jacobian).T @ np.abs(self._lam_g)
        working = WorkingSet(self._rows.first(), self._bounds.first())
        found, slope = UNKNOWN, estimate.gradient + self._jacobian.T @ self._lam_g
        for _ in range(_EXCHANGES):
            residual = slope + self._bounds.leaning
            residual[np.abs(residual) <= _CANCELLED * terms] = 0.0
            face = self._face(working, residual, scatter)
            steps = self._damped(face, working, residual, scatter, terms)
            if steps is None:
                break
            straying, changes = face.solve_each(errors)
            released = self._release_count
            revised = self._revised(working, residual, steps, errors, straying, changes)
            is_final = not exchanges or revised == working
            # Holding what the step crosses only tightens the bound, and sparse factors are dear.
            if self._leans and not is_final and self._release_count > released:
                is_held = working.rows != 0, working.variables != 0
                revised = WorkingSet(revised.rows * is_held[0], revised.variables * is_held[1])
            elif self._leans or is_final:
                gain, unseen = self._gain(steps, residual, terms)
                tolerance, fast = tolerated_gains(scatter, steps.spreading, spread, guard)
                slow, rounding = noise_gains(errors, straying)[1], self._rounding(estimate, working)
                gap = Gap(*map(float, (gain, slow, fast, tolerance + rounding, rounding, unseen)))
                if is_final or gap.bound <= gap.tolerance:
                    return gap
                found = gap if gap.bound < found.bound else found
            working = revised
        return found

    @property
    def _release_count(self) -> int:
        return self._rows.release_count + self._bounds.release_count

    def _gain(self, steps: _Steps, residual: Array, terms: Array) -> tuple[float, float]:
        """What the step gains, and what the model leaves out."""
        step = steps.step
        curved = -residual if self._product else self._hessian @ step + steps.added * step
        lam_g = self._lam_g - self._rows.leaning
        gain = abs(lam_g @ (self._jacobian @ step) - step @ (residual + 0.5 * curved))
        gain += self._hidden_by_damping(steps, terms)
        slack = self._rows.slack + self._bounds.slack
        return gain, slack + 0.5 * largest(steps.added * self._size**2) * steps.is_flat

    def _face(self, working: WorkingSet, residual: Array, scatter: Array) -> Face | ProbedFace:
        offered, wanted = self._offered, (self._hessian, self._jacobian, working)
        if offered and not offered.serves(*wanted):  # its owner may have refitted it since
            self._last = self._offered = offered = None
        if self._last is None or self._last[0] != working:
            self._last = self.bend = None
            face: Face | ProbedFace = offered or Face(*wanted)
            if self._product and isinstance(face, Face):
                face.factorize(np.ones(self._x.size))
                any_way = np.random.default_rng(0).standard_normal(self._x.size)
                seeds = [residual, any_way, *scatter[:1][scatter[:1].any(axis=1)]]
                face = ProbedFace(self._product, face, working.rows.size, seeds)
                self.bend = face.bend()
            self._last = working, face
        return self._last[1]

    def _damped(
        self,
        face: Face | ProbedFace,
        working: WorkingSet,
        residual: Array,
        scatter: Array,
        terms: Array,
    ) -> _Steps | None:
        """With as little added curvature as makes the face convex and keeps the steps short."""
        size, held = self._size, self._bounds.targets(working.variables)
        targets = self._rows.targets(working.rows) - self._jacobian @ held
        least = _CANCELLED * np.abs(self._hessian.diagonal())
        slope = largest((terms * size)[working.variables == 0]) or largest(least * size**2) or 1.0
        shift, is_flat = _SETTLED**2 * slope, False
        for _ in range(_DAMPINGS):
            self._checkpoint()
            added = least + shift / size**2
            if not face.factorize(added):
                # In a large model the bend costs a dozen factorisations; a slight one is no use.
                if not is_dense(self._hessian) and shift < _SLIGHT_BEND * slope:
                    shift *= 1e3
                    continue
                self.bend = self.bend or self._least_curvature(working)
                shift = max(10 * shift, -2 * self.bend.curvature if self.bend else 1e3 * shift)
                continue
            pulls = np.vstack((residual + self._hessian @ held, scatter))
            step, change = face.solve(pulls[0], targets)
            spreading = face.solve_each(scatter)[0]
            moves = np.vstack((step / _FAR, spreading / 2)) / size
            worst = int(np.argmax(np.abs(moves).max(axis=1)))
            reach = largest(moves[worst])
            if not reach > 1:
                return (
                    _Steps(added, held + step, change, spreading, is_flat) if reach <= 1 else None
                )
            move = spreading[worst - 1] if worst else step
            stiffness = abs(pulls[worst] @ move) / np.sum((move / size) ** 2)
            shift, is_flat = max(2 * shift, 2 * reach * stiffness), True
        return None

    def _hidden_by_damping(self, steps: _Steps, terms: Array) -> float:
        """The gain of slopes that only added curvature holds back, and that are not noise.

        It takes no size on trust, so a badly measured unit cannot hide a variable.
        """
        own, slopes = np.abs(self._hessian.diagonal()), np.abs(steps.added * steps.step)
        noise = steps.added * np.sqrt(
            np.sum(steps.spreading**2, axis=0) / max(len(steps.spreading), 1)
        )
        rounding = _SETTLED * terms + _CANCELLED * largest(terms * self._size) / self._size
        is_hidden = (steps.added > own) & (slopes > 2 * noise + rounding) & (terms > 0)
        if self._product or not is_hidden.any():
            return 0.0
        curvature = own + _SETTLED**2 * terms / self._size
        return float(np.sum(slopes[is_hidden] ** 2 / (2 * curvature[is_hidden])))

    def _revised(
        self,
        working: WorkingSet,
        residual: Array,
        steps: _Steps,
        errors: Array,
        straying: Array,
        changes: Array,
    ) -> WorkingSet:
        """The errors, with their steps and multipliers, tell how sure each multiplier's sign is."""
        lam_x = -(residual + self._hessian @ steps.step + self._jacobian.T @ steps.change)
        pulls = errors.T + self._hessian @ straying.T + self._jacobian.T @ changes.T
        count = math.sqrt(max(len(errors), 1))
        noise_g, noise_x = (np.linalg.norm(each, axis=1) / count for each in (changes.T, pulls))
        lam_g, moves = self._lam_g + steps.change, self._jacobian @ steps.step
        return WorkingSet(
            self._rows.revised(working.rows, lam_g, noise_g, moves),
            self._bounds.revised(working.variables, lam_x, noise_x, steps.step),
        )

    def _least_curvature(self, working: WorkingSet) -> Bend | None:
        free, size = np.flatnonzero(working.variables == 0), self._size
        rows = scaled(self._jacobian, np.ones(working.rows.size), size)
        hessian = submatrix(scaled(self._hessian, size, size), free, free)
        bend = least_curvature(hessian, submatrix(rows, np.flatnonzero(working.rows), free))
        if bend is None:
            return None
        direction = np.zeros(size.size)
        direction[free] = bend.direction
        return Bend(bend.curvature, direction * size)

    def _rounding(self, estimate: Estimate, working: WorkingSet) -> float:
        """The cost of an error of `_SETTLED` in x. At 0, x has no size but a tenth of its unit."""
        is_free = working.variables == 0
        x, stiffness = np.abs(self._x) * is_free, np.abs(self._hessian.diagonal()) * is_free
        at_zero = 1e-2 * (1.0 if self._product else min(float(stiffness.sum()), 1.0))
        linear = _CANCELLED * float(np.abs(estimate.gradient) @ x)
        linear += self._rows.blur + self._bounds.blur
        return _SETTLED**2 * (abs(estimate.value) + float(stiffness @ x**2) + at_zero) + linear
