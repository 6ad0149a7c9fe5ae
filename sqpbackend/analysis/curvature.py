"""The Hessian of the expected objective, to the few percent that standard errors need."""

import numpy as np
from scipy import sparse

from sqpbackend.arrays import Array
from sqpbackend.oracle import Batch, Oracle
from sqpbackend.problem import Problem

# Operations times variables times draws that take about a second.
_AFFORDABLE = {"compiled": 2 * 10**9, "casadi": 10**8}
_FEWEST_DRAWS, _FEWEST_ON_KINKS, _MOST_DRAWS = 256, 1024, 2**15
_DRAWS_PER_RANK = 100  # a sampled Hessian's inverse is too large by about its rank over the draws
_SURVEYED, _MOST_VALUES = 1024, 2**22
_BANDWIDTH_RATE = -0.2  # the usual power of the count, for a density
_NORMAL_WIDTH = 1.25  # deviations either side of a normal's centre, for each share of its draws
_WIDTHS = np.geomspace(1e-6, 1e2, 27)  # relative


def expected_hessian(problem: Problem, oracle: Oracle, x: Array, free: np.ndarray) -> Array:
    """Only the rows and columns of the `free` variables are sure to be filled."""
    functions, batch = oracle.functions, _affordable_batch(oracle)
    if oracle.has_kinks and functions.cheap_corners is not None and not functions.corner_draws:
        oracle = _smoothed(oracle, x, batch)
    elif oracle.has_kinks:
        return _wide_differences(problem, oracle, x, batch, free)
    if not (oracle.functions.outer_products(batch.count) or oracle.functions.hessian):
        return _wide_differences(problem, oracle, x, batch, free)
    return sparse.csc_array(oracle.hessian(x, batch)).toarray()


def _affordable_batch(oracle: Oracle) -> Batch:
    model, kernel = oracle.functions.model, oracle.kernel
    count = max(
        _AFFORDABLE[kernel.path] // (model.n * kernel.operations + 1),
        _FEWEST_ON_KINKS if oracle.has_kinks else _FEWEST_DRAWS,
        _DRAWS_PER_RANK * min(model.n, model.random_count),
    )
    if oracle.population is not None and oracle.population <= min(4 * count, _MOST_DRAWS):
        return oracle.sampler.whole()
    return oracle.sampler.draw_evenly(min(1 << (count.bit_length() - 1), _MOST_DRAWS), 1)


def _smoothed(oracle: Oracle, x: Array, batch: Batch) -> Oracle:
    """Each corner that the draws reach is rounded over a share of them, or fewer if in a tail."""
    assert oracle.functions.corners is not None
    measures, share = oracle.functions.corners.measures, batch.count**_BANDWIDTH_RATE
    draws = next(batch.loaded())[0][: max(_MOST_VALUES // measures.outputs, _SURVEYED)]
    point = np.append(oracle.point(x), np.ones(x.size))
    kernel = measures.kernel(oracle.kernel.path == "compiled")
    gaps = kernel.bind(point).each(draws)[:, : measures.outputs // 2]
    gaps = np.where(np.isfinite(gaps).all(axis=0), gaps, 1.0)  # a corner at infinity stays sharp
    deviation = gaps.std(axis=0)
    # A deviation overrates the width under a heavy tail, and a quantile does far from the centre.
    widths = np.minimum(np.quantile(np.abs(gaps), share, axis=0), _NORMAL_WIDTH * share * deviation)
    widths = np.maximum(widths, deviation / batch.count)  # where many draws tie on the corner
    is_reached = (gaps.min(axis=0) < widths / 2) & (gaps.max(axis=0) > -widths / 2)
    return oracle.rounded(1.0, np.where(is_reached & (widths > 0), widths, -1.0))


def _wide_differences(
    problem: Problem, oracle: Oracle, x: Array, batch: Batch, free: np.ndarray
) -> Array:
    """Central differences of the mean gradient, wide enough to cross many draws' kinks."""
    surveyed = next(batch.loaded())[0][:_SURVEYED]
    some = Batch(len(surveyed), [surveyed], batch.rows_per_chunk)
    wanted = 2 * oracle.each(x, surveyed)[:, 1:].std(axis=0) * batch.count**_BANDWIDTH_RATE

    def change(i: int, level: int, draws: Batch) -> tuple[Array, float]:
        width, ends = max(1.0, abs(x[i])) * _WIDTHS[level], [x.copy(), x.copy()]
        ends[0][i], ends[1][i] = np.clip(
            [x[i] - width, x[i] + width], problem.lbx[i], problem.ubx[i]
        )
        low, high = (oracle.gradient(end, draws).gradient for end in ends)
        return high - low, ends[1][i] - ends[0][i]

    columns = np.zeros((x.size, x.size))
    for i in free:
        narrow, wide = -1, _WIDTHS.size - 1
        while wide - narrow > 1:
            middle = (narrow + wide) // 2
            is_narrow = (np.abs(change(i, middle, some)[0]) <= wanted).all()
            narrow, wide = (middle, wide) if is_narrow else (narrow, middle)
        columns[i] = np.divide(*change(i, wide, batch))
    return 0.5 * (columns + columns.T)
