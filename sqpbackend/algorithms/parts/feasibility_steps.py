"""Moves of `ss_sqp` that look at the constraints alone, and so cost no draws."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from sqpbackend.algorithms.parts.equality_form import EqualityForm
from sqpbackend.arrays import Array
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.matrices import diagonal, entries
from sqpbackend.linalg.projection import Projector

_CORRECTIONS = 3
_RESTORING_STEPS = 200
_NUDGES = (1e-3, 0.1, 1.0)


def one_norm(values: Array) -> float:
    """BLAS has less overhead than NumPy, but refuses an empty vector."""
    return float(blas.dasum(values)) if values.size else 0.0


def corrected(
    form: EqualityForm, projector: Projector, z: Array, c: Array, predicted: Array, length: float
) -> tuple[Array, Array]:
    """Second-order corrections that take c(z) towards what a step of `length` had `predicted`."""
    miss = c - predicted
    size = miss.dot(miss)
    for _ in range(_CORRECTIONS):
        move = projector.normal_step(miss)
        if not move.dot(move) < length * length:
            break
        nearer = z + move
        nearer_c = form.constraints(nearer)
        miss = nearer_c - predicted
        before, size = size, miss.dot(miss)
        if not size < before:
            break
        z, c = nearer, nearer_c
        if size < 1e-3 * before:
            break
    return z, c


def restored(form: EqualityForm, z: Array, checkpoint: Callable[[], None]) -> tuple[Array, bool]:
    """A point with less violation, and whether it has much less.

    Least squares can rest on a saddle, such as the centre of a circle, so it is tried again from
    a few points nearby before giving up.
    """
    c = form.constraints(z)
    squares = float(c.dot(c))
    goal, enough = 1e-4 * squares, 0.8 * squares
    z, squares = _least_squares(form, z, goal, checkpoint)
    scatter = np.random.default_rng(0)
    for nudge in _NUDGES:
        if squares <= enough:
            break
        nearby = z + nudge * np.maximum(1.0, np.abs(z)) * scatter.uniform(-1, 1, z.size)
        other, other_squares = _least_squares(form, nearby, goal, checkpoint)
        if other_squares < 0.99 * squares:
            z, squares = other, other_squares
    return z, squares <= enough


def _least_squares(
    form: EqualityForm, z: Array, goal: float, checkpoint: Callable[[], None]
) -> tuple[Array, float]:
    """Levenberg-Marquardt steps until |c|^2 reaches `goal` or stops falling."""
    c, identity = form.constraints(z), diagonal(np.ones(form.n), form.dense)
    squares, damping, jacobian = float(c.dot(c)), 1e-2, form.jacobian(z)
    for _ in range(_RESTORING_STEPS):
        checkpoint()
        if not (goal < squares < math.inf and damping < 1e12):
            break
        system = KktSystem(identity, jacobian)
        system.factorize(0.0, damping * math.sqrt(squares))
        trial = z + system.solve(np.zeros(form.n), -c)[0]
        trial_c, trial_jacobian = form.constraints(trial), form.jacobian(trial)
        trial_squares = float(trial_c.dot(trial_c))
        if trial_squares < squares and np.isfinite(entries(trial_jacobian)).all():
            z, c, jacobian, squares = trial, trial_c, trial_jacobian, trial_squares
            damping /= 3
        else:
            damping *= 4
    return z, squares
