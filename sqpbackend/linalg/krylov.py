"""Krylov methods that need only products, and leave to the caller what a good answer is."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sqpbackend.arrays import Array, norm
from sqpbackend.linalg.trust_region import to_boundary

Operator = Callable[[Array], Array]
_EXHAUSTED = 1e-15


def least_squares(
    times: Operator, transposed_times: Operator, offset: Array, radius: float = math.inf
) -> Iterator[tuple[Array, float]]:
    """Conjugate gradients on min |offset + A v|: each v from 0 on, with |A'(offset + A v)|.

    Every v lies in the range of A', and the second is the Cauchy point. They grow in length, and
    one that would pass `radius` is cut there and is the last, with 0 for its slope.
    """
    residual, slope = offset, transposed_times(offset)
    v, direction, square = np.zeros(slope.size), -slope, float(slope.dot(slope))
    floor = _EXHAUSTED**2 * square
    yield v, math.sqrt(square)
    while square > floor:
        image = times(direction)
        curvature = float(image.dot(image))
        if not 0 < curvature < math.inf:
            return
        length = square / curvature
        further = v + length * direction
        if norm(further) > radius:
            yield v + to_boundary(v, direction, radius) * direction, 0.0
            return
        v, residual = further, residual + length * image
        slope = transposed_times(residual)
        previous, square = square, float(slope.dot(slope))
        direction = square / previous * direction - slope
        yield v, math.sqrt(square)


def minres(
    times: Operator, target: Array, precondition: Operator | None = None
) -> Iterator[tuple[Array, Array]]:
    """Paige and Saunders' MINRES for symmetric K: each x after 0, with its residual target - K x.

    `precondition` applies a positive definite approximation of inverse(abs(K)). An iterate costs
    one product. They end when the residual is at round-off or can fall no further.
    """
    x = basis_before = update = update_before = np.zeros(target.size)
    residual = pending = target
    applied = precondition(pending) if precondition else pending
    beta = left = _root(float(pending.dot(applied)))
    floor, size = _EXHAUSTED * left, 0.0
    cosine, sine, above, far_above = -1.0, 0.0, 0.0, 0.0
    while left > floor:
        # A Lanczos step adds a column to the tridiagonal matrix.
        basis, vector = pending / beta, applied / beta
        pending = times(vector) - beta * basis_before
        alpha = float(vector.dot(pending))
        pending -= alpha * basis
        applied = precondition(pending) if precondition else pending
        basis_before, beta = basis, _root(float(pending.dot(applied)))
        size = max(size, abs(alpha), beta)
        # The last reflection is applied to that column, and a new one clears its lowest entry.
        near, pivot = cosine * above + sine * alpha, sine * above - cosine * alpha
        far, far_above, above = far_above, sine * beta, -cosine * beta
        gamma = math.hypot(pivot, beta)
        if not _EXHAUSTED * size < gamma < math.inf:
            return
        cosine, sine = pivot / gamma, beta / gamma
        update_before, update = update, (vector - near * update - far * update_before) / gamma
        x = x + cosine * left * update
        residual = sine * sine * residual - cosine * left / gamma * pending
        left *= sine
        yield x, residual


def _root(square: float) -> float:
    return math.sqrt(square) if square > 0 else 0.0
