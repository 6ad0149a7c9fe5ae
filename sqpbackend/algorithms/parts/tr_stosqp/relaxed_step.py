"""The radius, the step and the merit parameter of TR-StoSQP, numbered as in its paper."""

import math
from dataclasses import dataclass

import numpy as np

from sqpbackend.arrays import Array, Matrix, norm
from sqpbackend.linalg.projection import Projector
from sqpbackend.oracle import Batch, Estimate

ROUND_OFF = 10 * float(np.finfo(float).eps)
_REFINEMENTS = 3
_POOR_NORMAL_STEP = 0.5
_LARGEST_MERIT = 1e30


@dataclass(slots=True)
class Point:
    """An iterate, and what one batch says about it."""

    z: Array
    c: Array
    projector: Projector
    batch: Batch
    estimate: Estimate
    residual: Array  # the Lagrangian's gradient at the least-squares multipliers
    multipliers: Array
    optimality: float  # the norm of `residual`
    feasibility: float  # the norm of `c`


@dataclass(slots=True)
class Step:
    normal: Array
    tangential: Array
    normal_radius: float
    tangential_radius: float
    linearized: Array  # the constraints' linear model after the step
    gain: float  # by how much their norm falls in that model


def control_parameters(
    beta: float, beta_max: float, zeta: float, hessian_norm: float, jacobian_norm: float, tau: float
) -> tuple[float, float, float]:
    """eta_1, eta_2 and alpha of (11)."""
    eta_1 = zeta / (max(hessian_norm, jacobian_norm / (6 * beta_max)) or 1.0)
    alpha = beta / ((4 * eta_1 * tau + 6 * zeta) * beta_max)
    return eta_1, eta_1 * (1 - 0.5 * zeta * alpha), alpha


def three_case_radius(kkt: float, eta_1: float, eta_2: float, alpha: float) -> tuple[float, int]:
    """The radius (12) for a KKT residual of norm `kkt`, and the number of its case."""
    if eta_1 * kkt < 1:
        return eta_1 * alpha * kkt, 1
    if eta_2 * kkt <= 1:
        return alpha, 2
    return eta_2 * alpha * kkt, 3


def split_radius(radius: float, feasibility: float, optimality: float) -> tuple[float, float]:
    """The normal and the tangential radius (6)."""
    share = radius / (math.hypot(feasibility, optimality) or 1.0)
    return share * feasibility, share * optimality


def relaxed_normal_step(point: Point, radius: float, may_turn: bool) -> tuple[Array, Array, float]:
    """The step gamma v of (4) and (7), then `linearized` and `gain` of `Step`.

    The paper assumes independent rows. Near dependent ones v is long and gains next to nothing, and
    `may_turn` lets a dogleg step take its place if that gains twice as much.
    """
    c, jacobian, feasibility = point.c, point.projector.jacobian, point.feasibility
    step = point.projector.normal_step(c)
    length = norm(step)
    if length > radius:
        step *= radius / length
    linearized = c + jacobian.dot(step)
    gain = feasibility - norm(linearized)
    if length > radius and may_turn:
        other = _dogleg(c, jacobian, step * (length / (radius or 1.0)), radius)
        remainder = c + jacobian.dot(other)
        if _POOR_NORMAL_STEP * (feasibility - norm(remainder)) > gain:
            return other, remainder, feasibility - norm(remainder)
    return step, linearized, gain


def _dogleg(c: Array, jacobian: Matrix, full: Array, radius: float) -> Array:
    """Down the slope of |c + Jw|, then towards `full`, which is beyond the radius."""
    slope = jacobian.T @ c
    size, bent = norm(slope), norm(jacobian.dot(slope))
    if size * size * size >= radius * bent * bent:
        return slope * (-radius / (size or 1.0))
    corner = slope * -((size / bent) ** 2)
    leg = full - corner
    along, span, room = corner.dot(leg), leg.dot(leg), radius * radius - corner.dot(corner)
    return corner + leg * ((np.sqrt(along * along + span * room) - along) / span)


def short_tangential_step(point: Point, hessian: Matrix | None, radius: float) -> Array:
    """The solution of (8) for a radius from (12). None stands for the identity.

    Such a radius is under a sixth of |residual| / |B|. The solution is then on the boundary, and is
    the fixed point of a contraction that starts at the Cauchy point and only ever descends.
    """
    step = point.residual * (-radius / (point.optimality or 1.0))
    if hessian is not None and radius > 0:
        for _ in range(_REFINEMENTS):
            slope = point.residual + point.projector.project(hessian.dot(step))
            step = slope * (-radius / norm(slope))
    return step


def relaxed_step(point: Point, hessian: Matrix | None, radii: tuple[float, float]) -> Step:
    """The trial step of section 2.2."""
    normal, linearized, gain = relaxed_normal_step(point, radii[0], may_turn=False)
    tangential = short_tangential_step(point, hessian, radii[1])
    return Step(normal, tangential, radii[0], radii[1], linearized, gain)


def model_change(gradient: Array, hessian: Matrix, move: Array) -> float:
    """The objective's part of the predicted change (14)."""
    return float(gradient.dot(move) + 0.5 * move.dot(hessian.dot(move)))


def required_change(point: Point, hessian_norm: float, step: Step) -> float:
    """The right-hand side of (15)."""
    normal, tangential = step.normal_radius, step.tangential_radius
    curved = hessian_norm * tangential * (0.5 * tangential + normal)
    return curved - point.optimality * tangential - 0.5 * point.feasibility * normal


def raised_merit_parameter(merit: float, rho: float, excess: float, gain: float) -> float:
    """Lines 8 to 10 of Algorithm 1: multiply by `rho` until merit * gain covers `excess`.

    A gain of nothing cannot cover anything, and leaves the parameter as it is.
    """
    if not merit * gain < excess < _LARGEST_MERIT * gain:
        return merit
    return merit * rho ** math.ceil(math.log(excess / gain / merit, rho))
