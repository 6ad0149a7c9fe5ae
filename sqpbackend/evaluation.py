"""Calling CasADi Functions on NumPy arrays without the cost of a Python-level call."""

import casadi as ca
import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array, Matrix


def expanded(function: ca.Function) -> ca.Function:
    """The function as scalar operations, or unchanged if it holds calls that have no such form."""
    if function.is_a("SXFunction") or holds_assertion(function):
        return function
    try:
        scalar = function.expand()
    except RuntimeError:
        return function
    return scalar if is_scalar_graph(scalar) else function


def best_form(function: ca.Function) -> ca.Function:
    """Expanded, unless it is a few operations on long vectors or large matrices."""
    if _is_vectorised(function, function.nnz_in(0)):
        return function
    scalar = expanded(function)
    return function if _is_vectorised(function, scalar.n_instructions() // 20) else scalar


def _is_vectorised(function: ca.Function, size: int) -> bool:
    if not function.is_a("MXFunction") or function.find_functions(0):
        return False
    return bool(size > 1000 + 20 * function.n_instructions())


def operations_in(function: ca.Function) -> set[int]:
    return set(map(function.instruction_id, range(function.n_instructions())))


def operands_of(node: ca.SX) -> list[ca.SX]:
    return [node.dep(index) for index in range(node.n_dep())]


def holds_assertion(function: ca.Function) -> bool:
    """Expanding such a function would drop the assertion without a word."""
    functions = [function, *function.find_functions(-1)]
    matrix_graphs = (each for each in functions if each.is_a("MXFunction"))
    return any(ca.OP_ASSERTION in operations_in(each) for each in matrix_graphs)


def is_scalar_graph(function: ca.Function) -> bool:
    """Whether it is plain arithmetic, with no call that could fail or hide a dependence."""
    return bool(function.is_a("SXFunction")) and not function.find_functions(0)


def symbolic_inputs(function: ca.Function) -> list:
    return function.sx_in() if function.is_a("SXFunction") else function.mx_in()


class Buffered:
    """A Function with dense inputs and one output, returning that output's nonzeros."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._may_fail = not is_scalar_graph(function)
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._output = np.zeros(function.nnz_out(0))
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, memoryview(array))  # type: ignore[arg-type]
        self._buffer.set_res(0, memoryview(self._output))  # type: ignore[arg-type]

    def __call__(self, *arguments: Array) -> Array:
        for target, argument in zip(self._inputs, arguments, strict=True):
            target[:] = argument
        try:
            self._run()
            if not (self._may_fail and self._buffer.ret()):
                return self._output.copy()
        except RuntimeError as error:
            raise_unless_numerical(error)
        return np.full(self._output.size, np.nan)


def raise_unless_numerical(error: RuntimeError) -> None:
    """A failed integrator, rootfinder or assertion counts as NaN. A user's exception does not."""
    text = str(error)
    if "KeyboardInterrupt" in text:
        raise KeyboardInterrupt from error
    if "callback" in text.lower():
        raise error


class Pattern:
    """Turns the nonzeros of a CasADi sparsity pattern into a matrix."""

    def __init__(self, sparsity: ca.Sparsity, dense: bool) -> None:
        self.shape = sparsity.shape
        self._dense = dense
        self._starts = np.array(sparsity.colind(), dtype=np.int32)
        self.rows = np.array(sparsity.row(), dtype=np.int32)
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self._starts))
        self._positions = self.rows.astype(np.intp) * self.shape[1] + self.columns

    def matrix(self, nonzeros: Array) -> Matrix:
        if not self._dense:
            return sparse.csc_array((nonzeros, self.rows.copy(), self._starts.copy()), self.shape)
        matrix = np.zeros(self.shape)
        matrix.put(self._positions, nonzeros)
        return matrix

    def symmetric(self, nonzeros: Array) -> Matrix:
        """The symmetric matrix of which the pattern is one triangle."""
        half = self.matrix(np.where(self.rows == self.columns, 0.5 * nonzeros, nonzeros))
        return half + half.T
