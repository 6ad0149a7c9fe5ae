"""The KKT system of one working set."""

import numpy as np

from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.low_rank import LowRankSum, LowRankSystem
from sqpbackend.linalg.matrices import are_identical, diagonal, entries, is_dense, scaled, submatrix
from sqpbackend.linalg.quadratic import WorkingSet

_STILL_FREE = 0.5  # of the unknowns: with fewer, a smaller system repays its ordering


class Face:
    """Factors for steps that move only free variables and meet targets on the held rows."""

    def __init__(self, hessian: Matrix, jacobian: Matrix, working: WorkingSet) -> None:
        self._hessian, self._jacobian = hessian, jacobian
        self.free, self.held = np.flatnonzero(working.variables == 0), np.flatnonzero(working.rows)
        rows = submatrix(jacobian, self.held, self.free)
        self._system: KktSystem | LowRankSystem
        if isinstance(hessian, LowRankSum):
            base = submatrix(hessian.base, self.free, self.free)
            self._system = LowRankSystem(base, hessian.gained.take(self.free, axis=1), rows)
        else:
            self._system = KktSystem(submatrix(hessian, self.free, self.free), rows)
        self.size, self._unknowns = working.variables.size, self.free
        self._added: Array | None = None
        self._is_convex = False

    def refit(self, hessian: Matrix, jacobian: Matrix, working: WorkingSet) -> bool:
        """Become the face of the arguments, if that saves ordering a large mesh again.

        Variables that are now held stay among the system's unknowns, uncoupled from the rest.
        """
        system, unknowns = self._system, self._unknowns
        if not (isinstance(system, KktSystem) and system.has_fronts) or is_dense(jacobian):
            return False
        free, is_free = np.flatnonzero(working.variables == 0), working.variables[unknowns] == 0
        is_covered = is_free.sum() == free.size >= _STILL_FREE * unknowns.size
        has_same_rows = np.array_equal(self.held, np.flatnonzero(working.rows))
        if isinstance(hessian, LowRankSum) or not (is_covered and has_same_rows):
            return False
        self._hessian, self._jacobian, self.free, self._added = hessian, jacobian, free, None
        block = scaled(submatrix(hessian, unknowns, unknowns), is_free, is_free)
        alone = diagonal(~is_free * (largest(entries(block)) or 1.0), dense=False)
        rows = scaled(submatrix(jacobian, self.held, unknowns), np.ones(self.held.size), is_free)
        system.renew(block + alone, rows)
        return True

    def factorize(self, added: Array) -> bool:
        """Factorise with `added` on the Hessian's diagonal, and say whether that is convex."""
        if self._added is None or not np.array_equal(added, self._added):
            self._added = None  # an interrupted factorisation must not pass for a finished one
            self._is_convex = self._system.stiffen(added[self._unknowns])
            self._added = added
        return self._is_convex

    def solve(self, gradient: Array, row_targets: Array) -> tuple[Array, Array]:
        """The minimiser and the multipliers, both full length with zeros elsewhere."""
        step, multipliers = np.zeros(gradient.size), np.zeros(row_targets.size)
        step[self.free] = -gradient[self.free]
        step[self._unknowns], multipliers[self.held] = self._system.solve(
            step[self._unknowns], row_targets[self.held]
        )
        if self._unknowns is not self.free:
            step *= np.bincount(self.free, minlength=self.size)  # so that none leaves its bound
        return step, multipliers

    def solve_each(self, gradients: Array) -> tuple[Array, Array]:
        """A row for each row of `gradients`, with targets of 0."""
        rows = self._jacobian.shape[0]
        steps, multipliers = np.zeros(gradients.shape), np.zeros((len(gradients), rows))
        if found := self._system.solve_together(-gradients[:, self.free]):
            steps[:, self.free], multipliers[:, self.held] = found
        else:
            for row, gradient in enumerate(gradients):
                steps[row], multipliers[row] = self.solve(gradient, np.zeros(rows))
        return steps, multipliers

    def response(self) -> Array:
        """How the minimiser of a dense convex face moves against each entry of the gradient."""
        response = np.zeros((self.size, self.size))
        assert isinstance(self._system, KktSystem)
        if self.free.size:
            response[np.ix_(self.free, self.free)] = self._system.inverse()
        return response

    @property
    def error(self) -> float:
        """The relative residual of the last solve."""
        return self._system.error

    def serves(self, hessian: Matrix, jacobian: Matrix, working: WorkingSet) -> bool:
        """Whether this is the face that the arguments would give."""
        if hessian is not self._hessian and LowRankSum in (type(hessian), type(self._hessian)):
            return False
        return (
            np.array_equal(self.free, np.flatnonzero(working.variables == 0))
            and np.array_equal(self.held, np.flatnonzero(working.rows))
            and are_identical(self._hessian, hessian)
            and are_identical(self._jacobian, jacobian)
        )
