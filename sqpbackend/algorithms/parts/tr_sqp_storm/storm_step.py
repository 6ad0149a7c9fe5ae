"""The trial step of TR-SQP-STORM and its merit parameter. Numbers are the paper's equations."""

import math
from dataclasses import dataclass

import numpy as np

from sqpbackend.arrays import Array, Matrix, norm
from sqpbackend.linalg.eigen import Bend, least_curvature
from sqpbackend.linalg.projection import Projector
from sqpbackend.linalg.trust_region import tangential_step

_TINY = 1e-100
_LEAST_SHARE = 0.3
_FEASIBILITY_CREDIT = 0.3
_LARGEST_PENALTY = 1e30


@dataclass(slots=True)
class RandomModel:
    """What one iteration knows about its point."""

    c: Array
    projector: Projector
    gradient: Array
    hessian: Matrix
    infeasibility: float  # |c|
    optimality: float  # the length of the Lagrangian's gradient
    jacobian_norm: float
    hessian_norm: float
    bend: Bend | None  # the most negative curvature along the constraints, if sought and found
    violation_hessian: Matrix | None = None  # the sum of c[i] times its Hessian, where needed

    @property
    def residual(self) -> float:
        return math.hypot(self.optimality, self.infeasibility)

    @property
    def negative_curvature(self) -> float:
        return -self.bend.curvature if self.bend else 0.0

    def supports(self, radius: float) -> bool:
        """Whether the point is far enough from stationary to justify a step this long (18)."""
        return max(self.residual / max(1.0, self.hessian_norm), self.negative_curvature) >= radius

    def promises(self, radius: float) -> tuple[float, float]:
        """The reductions to expect of a gradient step and of an eigen step (19)."""
        return (
            self.residual * min(radius, self.residual / max(self.hessian_norm, _TINY)),
            self.negative_curvature * radius * (radius + self.infeasibility),
        )


@dataclass(slots=True)
class TrialStep:
    normal: Array
    tangential: Array
    whole: Array
    is_eigen: bool
    radius_used: float  # the least radius that would have given the same step
    linearised: Array  # c + J step
    objective_change: float  # of the quadratic model
    feasibility_gain: float  # the predicted fall in |c|

    def closes_linearisation(self, model: RandomModel) -> bool:
        return self.feasibility_gain >= 0.9 * model.infeasibility

    def predicted(self, penalty: float) -> float:
        """The model's change in the merit function (21)."""
        return self.objective_change - penalty * self.feasibility_gain


def radius_shares(model: RandomModel, is_eigen: bool, least: float = 0.0) -> tuple[float, float]:
    """The normal and tangential shares, which no scaling of f or c changes (5, 9)."""
    across = model.infeasibility / max(model.jacobian_norm, _TINY)
    along = model.negative_curvature if is_eigen else model.optimality
    along /= max(model.hessian_norm, _TINY)
    across, along = max(across, least * along), max(along, least * across)
    both = math.hypot(across, along)
    return (across / both, along / both) if both else (0.0, 0.0)


def normal_step(model: RandomModel, radius: float, dogleg: bool) -> Array:
    """The step to the linearised constraints, shortened to `radius` (3, 6).

    Near a singular Jacobian that direction gains almost nothing, and a dogleg does better.
    """
    newton = model.projector.normal_step(model.c)
    reach = norm(newton)
    if not reach > radius:
        return newton
    jacobian, shortened = model.projector.jacobian, radius / reach * newton
    if not dogleg:
        return shortened
    steps = shortened, _dogleg(model, newton, radius)
    return min(steps, key=lambda step: norm(model.c + jacobian @ step))


def _dogleg(model: RandomModel, newton: Array, radius: float) -> Array:
    jacobian = model.projector.jacobian
    slope = jacobian.T @ model.c
    bent = max(norm(jacobian @ slope), _TINY)
    cauchy = -((norm(slope) / bent) ** 2) * slope
    room = radius * radius - cauchy.dot(cauchy)
    if room <= 0:
        return radius / max(norm(cauchy), _TINY) * cauchy
    leg = newton - cauchy
    along = cauchy.dot(leg)
    return cauchy + room / (along + math.sqrt(along * along + leg.dot(leg) * room)) * leg


def curved_normal_step(model: RandomModel, radius: float) -> tuple[Array, float] | None:
    """A Newton step on |c|^2 and the |c| it predicts, where the linearisation is out of reach.

    Unlike the linearisation, it sees a way off a maximum of the violation.
    """
    if model.violation_hessian is None:
        return None
    jacobian, newton = model.projector.jacobian, model.projector.normal_step(model.c)
    if norm(newton) <= radius and norm(model.c + jacobian @ newton) < 0.1 * model.infeasibility:
        return None
    slope, hessian = jacobian.T @ model.c, jacobian.T @ jacobian + model.violation_hessian
    steps = [tangential_step(hessian, slope, Projector(np.zeros((0, slope.size))), radius)]
    if bend := least_curvature(hessian, jacobian[:0]):
        steps.append(_downhill(bend, slope, radius))
    changes = [float(step.dot(2 * slope + hessian @ step)) for step in steps]
    best = int(np.argmin(changes))
    return steps[best], math.sqrt(max(model.infeasibility**2 + changes[best], 0.0))


def _downhill(bend: Bend, slope: Array, radius: float) -> Array:
    return -math.copysign(radius, slope.dot(bend.direction)) * bend.direction


def trial_step(model: RandomModel, radius: float, safeguards: bool) -> TrialStep:
    """A gradient step (7) or an eigen step (10), whichever promises more (19)."""
    by_gradient, by_curvature = model.promises(radius)
    is_eigen = by_curvature > by_gradient
    across, along = radius_shares(model, is_eigen, _LEAST_SHARE * safeguards)
    curved = curved_normal_step(model, across * radius)
    normal = curved[0] if curved else normal_step(model, across * radius, safeguards)
    slope = model.gradient + model.hessian @ normal
    if is_eigen and model.bend:
        tangential = _downhill(model.bend, slope, along * radius)
    else:
        tangential = tangential_step(model.hessian, slope, model.projector, along * radius)
    if curved and model.violation_hessian is not None:
        given_back = tangential.dot(model.violation_hessian @ (2 * normal + tangential))
        if given_back > 0.5 * (model.infeasibility**2 - curved[1] ** 2):
            tangential = np.zeros_like(tangential)
    whole = normal + tangential
    linearised = model.c + model.projector.jacobian @ normal
    return TrialStep(
        normal,
        tangential,
        whole,
        is_eigen,
        max(norm(normal) / max(across, _TINY), norm(tangential) / max(along, _TINY)),
        linearised,
        float(whole.dot(model.gradient + 0.5 * (model.hessian @ whole))),
        model.infeasibility - (curved[1] if curved else norm(linearised)),
    )


def correction_step(model: RandomModel, step: TrialStep, trial_c: Array) -> Array:
    """Takes back what the constraints' curvature added to the step (12)."""
    return model.projector.normal_step(trial_c - step.linearised)


def raised_penalty(
    step: TrialStep, penalty: float, required: float, growth: float, safeguards: bool
) -> float:
    """`penalty` times the least power of `growth` that predicts a reduction of `required` (22).

    With `safeguards`, a share of the gain in feasibility must also survive in the prediction.
    """
    gain = step.feasibility_gain
    if not gain > 0:
        return penalty
    needed = (step.objective_change + required) / gain
    if safeguards:
        needed = max(needed, step.objective_change / ((1 - _FEASIBILITY_CREDIT) * gain))
    if not penalty < needed < _LARGEST_PENALTY:
        return penalty
    return penalty * growth ** math.ceil(math.log(needed / penalty, growth))
