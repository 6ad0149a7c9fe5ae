"""The curvature that the stopping test measures for itself, whichever algorithm ran."""

from collections.abc import Callable

import numpy as np

from sqpbackend.algorithms.base import Task
from sqpbackend.algorithms.ra_sqp import tail_curvature
from sqpbackend.algorithms.shared import kink_curvature
from sqpbackend.arrays import Array, Matrix, largest
from sqpbackend.linalg.matrices import finite_part
from sqpbackend.oracle import Batch, Oracle
from sqpbackend.sqp.hessians import differences

Product = Callable[[Array], Array]

_SLIGHT = 2 * 10**6  # operations: about what the rest of a small test takes
_SHARE = 1 / 16  # of the work of the test's own draws
_FEWEST_DRAWS, _MOST_DRAWS = 32, 4096
_ACROSS_KINKS = 0.03  # a relative step that crosses many draws' kinks, where none can be rounded
PRODUCTS = 48  # spent on a Hessian that is too large to form


def lagrangian_hessian(
    task: Task, oracle: Oracle, x: Array, lam_g: Array, batch: Batch
) -> Matrix | Product:
    """Of the expectation; as products if it is large and dense. `batch` is the test's."""
    problem, length = task.problem, oracle.functions.difference_step
    functions, known = oracle.functions, []
    # Without draws the algorithms have built it; on kinks, few of the draws hold all of it.
    if oracle.kink_width or (oracle.deterministic and not functions.has_huge_hessian):
        is_symbolic = functions.can_form_hessian(batch.count)
    elif tail_curvature.has_sampled_tail(oracle):
        batch = oracle.sampler.for_surveys.draw_evenly(tail_curvature.draws_for(oracle), 1)
        is_symbolic = functions.has_cheap_hessian
        known.append(finite_part(tail_curvature.tail_hessian(oracle, x, batch)))
        batch = batch if is_symbolic else _subsample(oracle, batch, min(problem.n, 4 * PRODUCTS))
    else:
        is_symbolic, is_kinked = functions.has_cheap_hessian, oracle.has_kinks and not batch.exact
        batch = _subsample(oracle, batch, 1 if is_symbolic else min(problem.n, 4 * PRODUCTS))
        if is_kinked and functions.cheap_corners is None:
            is_symbolic, length = False, _ACROSS_KINKS
        elif is_kinked:
            oracle = kink_curvature.smoothed(oracle, x, batch)
            is_symbolic = oracle.functions.has_cheap_hessian
    is_exact = not lam_g.any() or (
        problem.has_constraint_hessian
        if oracle.deterministic
        else problem.has_cheap_constraint_hessian
    )

    def gradients(points: Array) -> Array:
        """Of the parts that have no symbolic Hessian."""
        rest = np.zeros(points.shape) if is_symbolic else oracle.gradients(points, batch)
        return rest if is_exact else rest + problem.weighted_slopes(points, lam_g)

    if is_symbolic:
        known.append(finite_part(oracle.hessian(x, batch)))
    if is_exact and lam_g.any():
        known.append(finite_part(problem.constraint_hessian(x, lam_g)))
    if is_symbolic and is_exact:
        return sum(known[1:], known[0])
    if problem.n <= 4 * PRODUCTS:
        return sum(known, finite_part(differences(gradients, x, problem, length)))
    (base,) = gradients(x[None])

    def product(direction: Array) -> Array:
        step = length / largest(direction / np.maximum(1.0, np.abs(x)))
        moved = np.clip(x + step * direction, problem.lbx, problem.ubx)
        change = gradients(moved[None])[0] - base
        return sum((part @ direction for part in known), finite_part(change / step))

    return product


def _subsample(oracle: Oracle, batch: Batch, passes: int) -> Batch:
    """As many draws as are cheap, and enough that their Hessian can have full rank."""
    if oracle.deterministic:
        return batch
    model = oracle.functions.model
    if oracle.functions.corner_draws:
        return oracle.sampler.for_surveys.draw_evenly(oracle.functions.corner_draws, 1)
    least = kink_curvature.DRAWS if oracle.has_kinks else _FEWEST_DRAWS
    least = max(least, min(4 * min(model.n, model.random_count), _MOST_DRAWS))
    if not model.dense and passes == 1:  # a sparse Hessian has few terms in each entry
        least = min(least, kink_curvature.DRAWS if oracle.has_kinks else 8 * _FEWEST_DRAWS)
    affordable = max(_SLIGHT / oracle.draw_cost, _SHARE * batch.count) / passes
    count = max(least, min(int(affordable) // 2, _MOST_DRAWS))  # rounding up may double it
    if batch.exact and 4 * count >= batch.count:
        return batch
    return oracle.sampler.for_surveys.draw_evenly(1 << (count - 1).bit_length(), 1)
