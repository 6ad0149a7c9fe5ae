"""The objective of one draw and its symbolic derivatives, each built on first use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from sqpbackend.errors import ModelError
from sqpbackend.kernel import Kernel
from sqpbackend.kernel.machine import BLOCK
from sqpbackend.kernel.products import ProductKernel, ProductsInLanes
from sqpbackend.oracle.outer_products import OuterProducts
from sqpbackend.oracle.rounding import reach_of, rounded_model
from sqpbackend.oracle.switches import switches_of
from sqpbackend.problem import Model
from sqpbackend.symbolic.building import built_once
from sqpbackend.symbolic.calling import Buffered, Pattern
from sqpbackend.symbolic.graphs import depends_on, expanded, is_scalar_graph, symbolic_inputs
from sqpbackend.symbolic.hessian import (
    MOST_DENSE_VARIABLES,
    QUICKLY_BUILT,
    Products,
    column_length,
    second_derivatives,
)
from sqpbackend.symbolic.lookups import holds_lookup
from sqpbackend.symbolic.waists import waists_of

_LISTED_COLUMN = 500
_FEW_COLUMNS = 64  # are written out more quickly than waists are found
_WORTH_WAISTS = 5 * 10**7  # operations times variables times draws, of a Hessian without them
_SUMMING = 100  # operations for each variable: more are a simulation, or a second stage
_MOST_ROW_VALUES = 2**25
_HUGE_HESSIAN = 10**6  # entries
_MOST_PRODUCTS = 10**9  # operations times variables times draws: about a second for each Hessian
SPARSE_COLUMN = 100  # entries: CasADi takes a pass over the graph for each
DIFFERENCE_VARIABLES = 300  # beyond, a gradient for each is too dear


class DrawFunction:
    """A dense column as a function of (point, draw), where the point is x followed by p."""

    def __init__(self, function: ca.Function, point: ca.SX, column: ca.SX) -> None:
        self.function, self._point, self._column = function, point, column
        self.outputs: int = function.nnz_out(0)
        self._kernels: dict[bool, Kernel] = {}

    def kernel(self, compiled: bool) -> Kernel:
        if compiled not in self._kernels:
            self._kernels[compiled] = Kernel(self.function, compile=compiled)
        return self._kernels[compiled]

    @built_once
    def single(self) -> Buffered:
        return Buffered(self.function)

    @built_once
    def is_random(self) -> bool:
        if not self.function.nnz_in(1):
            return False
        probe = ca.Function("probe", [self._point], [self._column], {"allow_free": True})
        return bool(probe.has_free())


class HessianByProducts(DrawFunction):
    """Every entry of the upper triangle, from one product for each variable."""

    def __init__(self, point: ca.SX, xi: ca.SX, products: Products) -> None:
        self._point, self._column = ca.vertcat(point, products.direction), products.column
        self._inputs, self._products, self._size = [point, xi], products, products.column.numel()
        # So few leave more lanes idle than the directions do, which `single` puts there.
        self.few_draws = min(self._size, BLOCK)
        self._kernels: dict[bool, Any] = {}

    @built_once
    def function(self) -> ca.Function:  # type: ignore[override]
        return ca.Function("products", [self._point, self._inputs[1]], [self._column])

    def kernel(self, compiled: bool) -> Any:
        if compiled not in self._kernels:
            self._kernels[compiled] = ProductKernel(Kernel(self.function, compiled), self._size)
        return self._kernels[compiled]

    @built_once
    def single(self) -> Any:
        return ProductsInLanes(self._inputs, self._products)

    @built_once
    def is_random(self) -> bool:
        return bool(depends_on(self._column, self._inputs[1]).any())


class Tail(NamedTuple):
    """Of weight * (t + max(F - t, 0) / share) + (1 - weight) * F, with t the last variable."""

    share: float
    weight: float


class ObjectiveFunctions:
    """The gradient function also differentiates with respect to so many of the first parameters.

    It ends with the value of `watched`, a function of x, the first parameters and xi, if given.
    """

    is_always_compiled = False  # however small a table is
    has_dear_rounding = False  # whether a pass with rounded kinks costs many without
    slope_error = 0.0  # relative, beyond rounding
    tail: Tail | None = None  # if it is a CVaR
    corner_draws: int | None = None  # if so few give the curvature of its kinks that it is the best

    def __init__(
        self, model: Model, differentiated: int = 0, watched: ca.Function | None = None
    ) -> None:
        self.model, self.differentiated, self._watched = model, differentiated, watched
        self._x, self._p, self._xi = symbolic_inputs(model.objective)
        (self._f,) = model.objective.call([self._x, self._p, self._xi], True)
        self.is_scalar_graph = is_scalar_graph(model.objective)
        # A relative step near the root of a gradient's error: arithmetic's, or an integrator's.
        self.difference_step = 1e-7 if self.is_scalar_graph else 1e-4

    @property
    def operations(self) -> int:
        """Roughly, for one draw."""
        return int(max(self.model.objective.n_instructions(), self.model.n))

    @property
    def may_be_certain(self) -> bool:
        """Beside random limits, the objective often has no draw in it."""
        return self._watched is not None

    def has_kinks(self, compiled: bool) -> bool:
        """What is watched has comparisons of its own, which do not count."""
        if self.model.is_known_smooth:
            return False
        return (self.gradient if self._watched is None else self.value).kernel(compiled).has_kinks

    @built_once
    def value(self) -> DrawFunction:
        return self._function("value", self._f)

    @built_once
    def gradient(self) -> DrawFunction:
        """The value, the gradient with respect to x and perhaps to p, and what is watched."""
        column = [self._f, self._gradient]
        if self.differentiated:
            column[1] = self._differentiate(ca.vertcat(self._x, self._p))[
                : self.model.n + self.differentiated
            ]
        if self._watched is not None:
            column += self._watched.call(
                [self._x, self._p[: self._watched.nnz_in(1), 0], self._xi], True
            )
        return self._function("gradient", ca.densify(ca.vcat(column)))

    @built_once
    def hessian(self) -> tuple[DrawFunction, Pattern] | None:
        """The nonzeros of the upper triangle; None if CasADi cannot form them."""
        upper = second_derivatives(self._f, self._gradient, self._x)
        if upper is None:
            return None
        if isinstance(upper, Products):
            function = HessianByProducts(ca.vertcat(self._x, self._p), self._xi, upper)
            return function, Pattern(ca.Sparsity.upper(self.model.n), self.model.dense)
        nonzeros = ca.sparsity_cast(upper, ca.Sparsity.dense(upper.nnz(), 1))
        return self._function("hessian", nonzeros), Pattern(upper.sparsity(), self.model.dense)

    def outer_products(self, draws: int) -> OuterProducts | None:
        """The quickest way to a large mean Hessian that is dense only through a few sums."""
        n = self.model.n
        if not (self.model.random_count and _FEW_COLUMNS < n <= MOST_DENSE_VARIABLES):
            return None
        is_dear = n * draws * self.operations > _WORTH_WAISTS or n * n > _HUGE_HESSIAN
        return self.waists if is_dear else None

    def has_low_rank(self, draws: int) -> bool:
        """Whether a huge mean Hessian is best left as one outer product for each draw."""
        n = self.model.n
        is_short = draws <= min(n / 2, MOST_DENSE_VARIABLES) and draws * n <= _MOST_ROW_VALUES
        is_wide = self.model.random_count and n * n > _HUGE_HESSIAN
        return bool(is_short and is_wide and self.waists and self.waists.is_plain)

    @built_once
    def waists(self) -> OuterProducts | None:
        if self.operations > _SUMMING * self.model.n:
            return None
        if column_length(self._gradient, self._x) <= _FEW_COLUMNS:
            return None
        objective = expanded(self.model.objective)
        if not (is_scalar_graph(objective) and (waists := waists_of(objective))):
            return None
        x, p, xi = objective.sx_in()
        return OuterProducts([ca.vertcat(x, p), xi], waists, self.model.dense)

    @built_once
    def corners(self) -> "Corners | None":
        rounded = rounded_model(self.model)
        if rounded is None:
            return None
        (x, p, xi), typical = rounded.inputs, ca.SX.sym("typical", self.model.n)
        column = ca.vertcat(rounded.gaps, reach_of(rounded.gaps, x, typical))
        measures = _scalar_function("corners", [x, ca.vertcat(p, typical), xi], column)
        objective = ObjectiveFunctions(rounded.model, self.differentiated, self._watched)
        return Corners(objective, measures, lambda: self._braces)

    @property
    def cheap_corners(self) -> "Corners | None":
        """Not those of a table that is still a call: it would be written out, knot by knot."""
        return None if holds_lookup(self._kinked_function) else self.corners

    @property
    def _kinked_function(self) -> ca.Function:
        return self.model.objective

    @built_once
    def _braces(self) -> "Braces":
        braced = rounded_model(self.model, braced=True)
        assert braced is not None
        gaps = _scalar_function("gaps", braced.inputs, braced.gaps)
        return Braces(ObjectiveFunctions(braced.model), gaps)

    @built_once
    def switches(self) -> DrawFunction | None:
        found = switches_of(self.model.objective)
        return None if found is None else _scalar_function("switches", *found)

    @built_once
    def hessian_entries(self) -> int:
        """The number of structural nonzeros, estimated if they are too many to list."""
        n = self.model.n
        if (
            n > _LISTED_COLUMN
            and (length := column_length(self._gradient, self._x)) > _LISTED_COLUMN
        ):
            return round(length * n)
        return int(ca.jacobian_sparsity(self._gradient, self._x).nnz())

    @property
    def has_huge_hessian(self) -> bool:
        """Whether it is both large and dense, so that building it would outlast the solve."""
        n = self.model.n
        return n * n > _HUGE_HESSIAN and self.hessian_entries > max(
            SPARSE_COLUMN * n, _HUGE_HESSIAN
        )

    def can_form_hessian(self, draws: int) -> bool:
        """Whether it exists, and is worth forming where nothing else gives Newton's steps."""
        n = self.model.n
        if self.outer_products(draws):
            return True
        is_manageable = n <= MOST_DENSE_VARIABLES and n * draws * self.operations <= _MOST_PRODUCTS
        is_possible = (is_manageable and self.is_scalar_graph) or not self.has_huge_hessian
        return is_possible and self.hessian is not None

    @built_once
    def has_cheap_hessian(self) -> bool:
        """Whether a symbolic one is quicker to build than differences are to take."""
        n = self.model.n
        if self.is_scalar_graph:
            is_cheap = n * self.model.objective.n_instructions() <= QUICKLY_BUILT
            is_cheap = is_cheap or self.hessian_entries <= min(0.3 * n, SPARSE_COLUMN) * n
        else:
            is_cheap = n > DIFFERENCE_VARIABLES and not self.has_huge_hessian
        return is_cheap and self.hessian is not None

    @built_once
    def _gradient(self) -> ca.SX:
        return self._differentiate(self._x)

    def _differentiate(self, symbols: ca.SX) -> ca.SX:
        try:
            return ca.densify(ca.gradient(self._f, symbols))
        except RuntimeError as error:
            raise ModelError(
                f"CasADi cannot differentiate {self.model.names.objective}. Give each Callback "
                "derivatives, or its option enable_fd."
            ) from error

    def _function(self, name: str, column: ca.SX) -> DrawFunction:
        inputs = [ca.vertcat(self._x, self._p), self._xi]
        return DrawFunction(ca.Function(name, inputs, [column]), inputs[0], column)


class Braces(NamedTuple):
    """The rounded objective and its gaps, of draws that hold extra curvature for each corner."""

    objective: ObjectiveFunctions
    gaps: DrawFunction


class Corners(NamedTuple):
    """The kinks of abs, min, max and branches."""

    rounded: ObjectiveFunctions  # takes one width for each after p, then the units of x
    measures: DrawFunction  # each one's argument; then its change for a move of x given after p
    braced: Callable[[], Braces] | None = None  # built when first called


def _scalar_function(name: str, inputs: list[ca.SX], column: ca.SX) -> DrawFunction:
    point = ca.vertcat(*inputs[:2])
    return DrawFunction(ca.Function(name, [point, inputs[2]], [column]), point, column)
