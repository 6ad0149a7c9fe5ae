"""The only way that algorithms reach the objective."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sqpbackend.arrays import Array, Mask, Matrix
from sqpbackend.errors import ModelError
from sqpbackend.kernel import Kernel, Summary
from sqpbackend.kernel.summary import merge_equal, merge_stacked, summarize_rows
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.oracle.batch import Batch
from sqpbackend.oracle.estimate import Estimate, Spread, spread_of, without_rounding
from sqpbackend.oracle.objective import DrawFunction, HessianByProducts, ObjectiveFunctions
from sqpbackend.oracle.sampler import Sampler
from sqpbackend.oracle.workers import Workers
from sqpbackend.symbolic.diagnosis import explain_invalid

# A table costing fewer operations a pass is solved before the compiled code would be ready.
_WORTH_COMPILING = 20_000
_WORTH_LANES = 4  # rows: an instruction on all lanes costs about what CasADi's on two rows does
NARROWEST = 1e-100  # width of a corner: its inverse must not overflow
_ONE_CALL = 256  # a batch this small is not worth cutting into pieces
_FEW_ROWS = 32  # nor is such a table, even where CasADi evaluates it
_GRID_OPERATIONS = 2 * 10**7  # a few milliseconds, which no budget or thread would miss
_CORNER_DRAWS = 1024
_OPERATIONS_PER_VALUE = 30  # that is drawn


class CornerMeasures(NamedTuple):
    """Of the argument of each abs, min and max, over some draws."""

    deviation: Array
    is_crossed: Mask  # whether the draws fall on both sides of the corner
    reach: Array  # its change over a typical step


@dataclass
class Meter:
    """Counts evaluations on single draws. `watch` may raise to end the solve.

    It is called with the count before more are made, and with 0 during long batches.
    """

    samples: int = 0
    watch: Callable[[int], None] = lambda count: None


class Oracle:
    """Batch means of the objective and its derivatives."""

    def __init__(
        self,
        functions: ObjectiveFunctions,
        p: Array,
        sampler: Sampler,
        workers: Workers | None = None,
        compiled: bool = True,
        prefix: Callable[[Array], Array] | None = None,
        explain: Callable[[Array, Array], str] | None = None,
    ) -> None:
        """For a model with a second stage, `prefix(x)` gives what precedes x in a kernel's point,
        and `explain(x, draw)` says why a draw has no value.
        """
        self._prefix, self._explain = prefix, explain or self._explain_objective
        self.functions, self.sampler, self.meter = functions, sampler, Meter()
        self.population = sampler.population  # 1 if deterministic, a table's rows, or None
        self.deterministic = sampler.distribution is None
        self._p, self._workers = p, workers or Workers()
        self.kink_width = 0.0
        self._compiled = compiled
        if self.population is not None and not functions.is_always_compiled:
            is_long = self.population * functions.operations >= _WORTH_COMPILING
            is_wide = self.population >= _WORTH_LANES or bool(prefix)
            self._compiled = compiled and is_long and is_wide

    @property
    def samples(self) -> int:
        return self.meter.samples

    @property
    def kernel(self) -> Kernel:
        """The gradient's kernel, which tells the cost of a draw and the path that runs."""
        return self.functions.gradient.kernel(self._compiled)

    @property
    def draw_cost(self) -> int:
        """Operations to make one draw and take its gradient."""
        if self.deterministic:
            return 1
        return self.kernel.operations + _OPERATIONS_PER_VALUE * self.functions.model.random_count

    @property
    def has_kinks(self) -> bool:
        """Whether the place of some kink depends on the draw."""
        return not self.deterministic and self.functions.has_kinks(self._compiled)

    def rounded(self, width: float, sizes: Array) -> "Oracle":
        """An oracle on the same draws and meter, with corner k rounded within width * sizes[k].

        A corner whose size is negative stays sharp.
        """
        assert self.functions.corners is not None
        other = copy.copy(self)
        other.functions, other.kink_width = self.functions.corners.rounded, width
        widths = np.where(sizes < 0, -1.0, np.maximum(width * sizes, NARROWEST))
        units = self._typical(np.zeros(self.functions.model.n))
        other._p = np.concatenate((self._p, widths, units))
        return other

    def of_wider_draws(self, functions: ObjectiveFunctions) -> "Oracle":
        """For functions of the same point, on batches that the caller makes."""
        other = copy.copy(self)
        other.functions, other.deterministic = functions, False
        return other

    def measure_corners(self, x: Array, batch: Batch) -> CornerMeasures:
        assert self.functions.corners is not None
        kernel = self.functions.corners.measures.kernel(self._compiled)
        draws = next(batch.loaded())[0][:_CORNER_DRAWS]
        found = kernel.bind(np.append(self.point(x), self._typical(x))).summarize(draws, None, True)
        assert found.squares is not None and found.low is not None and found.high is not None
        count = found.mean.size // 2
        deviation = np.sqrt(np.nan_to_num(found.squares[:count]) / len(draws))
        is_crossed = (found.low[:count] < 0) & (found.high[:count] > 0)
        return CornerMeasures(deviation, is_crossed, np.nan_to_num(found.mean[count:]))

    def draw(self, count: int) -> Batch:
        """Fresh independent draws, or the whole population if that is no larger."""
        return self.sampler.draw(count)

    def value(self, x: Array, batch: Batch, spread: bool = False) -> Estimate:
        return self._estimate(self.functions.value, x, batch, spread)

    def gradient(self, x: Array, batch: Batch, spread: bool = False) -> Estimate:
        """The value and the gradient."""
        return self._estimate(self.functions.gradient, x, batch, spread)

    def gradients(self, points: Array, batch: Batch) -> Array:
        """The gradient at each row of `points`."""
        draws = batch.replicates[0]
        is_at_hand = isinstance(draws, np.ndarray) and len(draws) == batch.count
        if (
            is_at_hand
            and not self.deterministic
            and _takes_grid(self.kernel, len(points) * batch.count)
        ):
            self._spend(len(points) * batch.count)
            grid = self.kernel.summarize_grid(np.array([*map(self.point, points)]), draws[None])
            if np.isfinite(found := grid[:, 0, 0, 1 : 1 + points.shape[1]]).all():
                return self._of_gradients(found)
        return np.array([self.gradient(x, batch).gradient for x in points])

    def hessian(self, x: Array, batch: Batch) -> Matrix:
        if outer := self.functions.outer_products(batch.count):
            return outer.mean(self.point(x), batch, self._compiled, self._spend)
        function, pattern = self._hessian()
        if not function.is_random:
            draw = np.zeros(self.functions.model.random_count)
            return pattern.symmetric(function.single(self.point(x), draw))
        if isinstance(function, HessianByProducts) and batch.count <= function.few_draws:
            return pattern.symmetric(self._mean_singly(function, x, batch))
        return pattern.symmetric(self._means(function, x, batch, False)[0])

    def low_rank_hessian(self, x: Array, batch: Batch) -> LowRankSum:
        """A convex model for steps, if the functions have such a Hessian on this batch."""
        assert self.functions.waists is not None
        return self.functions.waists.convex_part(self.point(x), batch, self._compiled, self._spend)

    def hessian_deviation(self, x: Array, batch: Batch) -> Matrix:
        """The standard deviation of one draw's Hessian, entry by entry."""
        function, pattern = self._hessian()
        spread = self._means(function, x, batch, True)[1]
        assert spread is not None
        return pattern.symmetric(spread.deviation)

    def each(self, x: Array, draws: Array) -> Array:
        """One row per draw: the value, then the gradient."""
        self._spend(len(draws))
        return self.kernel.bind(self.point(x)).each(draws)[:, : 1 + x.size]

    def each_value(self, x: Array, draws: Array) -> Array:
        return self.each_of(self.functions.value, x, draws)[:, 0]

    def each_of(self, function: DrawFunction, x: Array, draws: Array) -> Array:
        """In the user's units."""
        self._spend(len(draws))
        return function.kernel(self._compiled).bind(self.point(x)).each(draws)

    def explain_invalid(self, x: Array, batch: Batch) -> str:
        """Words naming the first draw, and the expression, that is not finite at `x`."""
        model = self.functions.model
        bound = self.kernel.bind(self.point(x))
        for replicate, chunk in batch.chunks():
            draws, _ = batch.load(replicate, chunk)
            if np.isfinite(bound.summarize(draws).mean[: 1 + x.size]).all():
                continue
            row = int(np.argmin(np.isfinite(bound.each(draws)[:, : 1 + x.size]).all(axis=1)))
            where = f"row {chunk.start + row} of the table" if batch.exact else "the draw"
            return self.explain_draw(x, draws[row], where)
        return f"The mean of {model.names.objective} overflows."

    def explain_draw(self, x: Array, draw: Array, where: str) -> str:
        words, name = self._explain(self._users(x), draw), self.functions.model.names.random
        if not self.deterministic:
            shown = [f"{name(i)}={value:.6g}" for i, value in enumerate(draw[:8])]
            words += f", for {where} ({', '.join(shown)}{', ...' * (draw.size > 8)})"
        return f"{words}."

    def _explain_objective(self, x: Array, draw: Array) -> str:
        model = self.functions.model
        words = explain_invalid(
            model.objective, 0, [x, self._p[: model.parameter_count], draw], model.names
        )
        return f"In {model.names.objective}, {words}"

    def _users(self, x: Array) -> Array:
        return x

    def _of_gradients(self, users: Array) -> Array:
        return users

    def _hessian(self) -> tuple:
        if self.functions.hessian is None:
            raise ModelError(
                "CasADi cannot form second derivatives of the objective. Choose a Hessian model "
                "that needs none, or the default algorithm."
            )
        return self.functions.hessian

    def _estimate(self, function: DrawFunction, x: Array, batch: Batch, spread: bool) -> Estimate:
        means, variation = self._means(function, x, batch, spread)
        end = 1 + x.size
        if variation is not None and means.size > end:
            variation = variation[:end]
        return Estimate(
            float(means[0]),
            means[1:end],
            batch.count,
            variation,
            means[end : end + self.functions.differentiated],
            means[end + self.functions.differentiated :],
        )

    def _means(
        self, function: DrawFunction, x: Array, batch: Batch, spread: bool
    ) -> tuple[Array, Spread | None]:
        point = self.point(x)
        if self.deterministic:
            self.meter.watch(0)
            means = function.single(point, point[:0])
            return means, Spread.none(means.size) if spread else None
        if self.functions.may_be_certain and not function.is_random:
            self._spend(1)
            means = function.single(point, np.zeros(self.functions.model.random_count))
            return means, Spread.none(means.size) if spread else None
        self.meter.watch(batch.count)
        draws, varies = batch.replicates[0], spread and not batch.exact
        # Between a table's kinks the rows' slopes can cancel exactly, as at a median.
        may_cancel = spread and batch.exact and self.has_kinks
        at_hand = isinstance(draws, np.ndarray) and len(batch.replicates) == 1
        if at_hand and batch.count == 1 and not spread:
            self.meter.samples += 1
            return function.single(point, draws[0]), None
        kernel = function.kernel(self._compiled)
        if kernel.wants_primer:
            kernel.prime(point, next(batch.loaded())[0][0])
        measured = varies or may_cancel
        if batch.count <= getattr(kernel, "largest_whole_batch", 0):
            total, replicate_means = self._summarize_at_once(kernel, point, batch, measured)
        elif at_hand and batch.count <= _ONE_CALL and kernel.path == "compiled":
            self.meter.samples += batch.count
            total = kernel.bind(point).summarize(draws, None, measured)
            replicate_means = [total.mean]
        elif isinstance(batch.replicates, np.ndarray) and _takes_grid(kernel, batch.count):
            self.meter.samples += batch.count
            (parts,) = kernel.summarize_grid(point[None], batch.replicates, measured)
            total, replicate_means = merge_stacked(len(draws), parts), parts[:, 0]
        elif batch.exact and batch.count <= _FEW_ROWS and self.functions.is_scalar_graph:
            rows, weights = draws.chunk(0, batch.count)
            self.meter.samples += batch.count
            total = kernel.bind(point).summarize(rows, weights, measured)
            replicate_means = [total.mean]
        else:
            total, replicate_means = self._summarize(kernel, point, batch, measured)
        if varies:
            return total.mean, spread_of(total, replicate_means, batch.is_even)
        means = without_rounding(total) if may_cancel else total.mean
        return means, Spread.none(total.mean.size) if spread else None

    def _summarize(
        self, kernel: Kernel, point: Array, batch: Batch, spread: bool
    ) -> tuple[Summary, list[Array]]:
        """Merge in the batch's own order, so that the sum does not depend on who did the work."""
        replicates: dict[int, Summary] = {}
        parts = self._workers.summarize(kernel, point, batch, spread, lambda: self.meter.watch(0))
        for replicate, count, part in parts:
            self.meter.samples += count
            earlier = replicates.get(replicate)
            replicates[replicate] = part if earlier is None else earlier.merge(part)
            self.meter.watch(0)
            if part.mean.size and math.isnan(part.mean[0]):
                return part, [part.mean]  # the mean is lost already
        summaries = list(replicates.values())
        return merge_equal(summaries), [summary.mean for summary in summaries]

    def _summarize_at_once(
        self, kernel: Kernel, point: Array, batch: Batch, spread: bool
    ) -> tuple[Summary, list[Array]]:
        """For a kernel whose every call is dear, however few its draws."""
        draws, weights = batch.stacked()
        values = kernel.bind(point).each(draws)
        self.meter.samples += batch.count
        total = summarize_rows(values, weights, spread)
        return total, list(values.reshape(len(batch.replicates), -1, values.shape[1]).mean(axis=1))

    def _mean_singly(self, function: DrawFunction, x: Array, batch: Batch) -> Array:
        point, total = self.point(x), np.zeros(1)
        for draws, weights in batch.loaded():
            for row, draw in enumerate(draws):
                self._spend(1)
                weight = 1 / batch.count if weights is None else weights[row]
                total = total + weight * function.single(point, draw)
        return total

    def _typical(self, x: Array) -> Array:
        return np.maximum(1.0, np.abs(x))

    def _spend(self, count: int) -> None:
        self.meter.watch(count)
        self.meter.samples += count

    def point(self, x: Array) -> Array:
        """What the functions take: the variables, then the parameters."""
        x = self._users(x)
        if self._prefix:
            return np.concatenate((self._prefix(x), x, self._p))
        return np.concatenate((x, self._p)) if self._p.size else x


def _takes_grid(kernel: Kernel, draws: int) -> bool:
    is_compiled = isinstance(kernel, Kernel) and kernel.path == "compiled"
    return is_compiled and draws * kernel.operations <= _GRID_OPERATIONS
