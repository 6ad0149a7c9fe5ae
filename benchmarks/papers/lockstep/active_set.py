"""One iteration of `active_set` with `published: True`. Numbers are the paper's equations."""

import math
from typing import NamedTuple

import casadi as ca

from benchmarks.papers.lockstep.primal_dual import WEIGHT, PrimalDual
from benchmarks.papers.lockstep.runs import Iteration
from benchmarks.papers.lockstep.symbolic import gradient_noise, hessian_noise, spectral_norm
from models.reference import ReferenceProblem

FIRST = {"penalty": 1.0, "step_size": 1.5, "reliability": 1.0, "batch": 2.0, "moved": math.inf}
_LOCAL_PENALTY, _LEAST_CURVATURE, _ARMIJO, _MERIT_ACCURACY, _HALVINGS = 1e-3, 0.1, 0.3, 0.05, 40


class Ending(NamedTuple):
    residual: float
    short_step: float
    diverged: float


def local_iteration(problem: ReferenceProblem, ending: Ending) -> Iteration:
    """Section 3. A run starts from `FIRST`, `x`, `deviation` and the two `local_step` options."""
    point, n = PrimalDual(problem), problem.nlp["x"].numel()
    state, boundary = _state(point, "local_step_size", "local_step_decay")
    _, noise, first_draws = gradient_noise(n, state["deviation"])
    _, other_noise, second_draws = gradient_noise(n, state["deviation"])
    blur, third_draws = hessian_noise(n, state["deviation"])
    boundary = _raised(boundary, point.cubed)
    active = point.active(point.softness(_LOCAL_PENALTY, boundary))
    coupling = point.coupling(point.slope + other_noise, point.curvature + blur)
    direction, _, is_solvable = point.sqp_direction(point.slope + noise, coupling, active)
    step = state["local_step_size"] * (state["count"] + 1) ** -state["local_step_decay"] * direction
    following = _moved(point, step) | {"boundary": boundary, "moved": ca.norm_2(step)}
    draws = ca.vertcat(first_draws, second_draws, third_draws)
    truth, goes_on = _progress(point, state, ending)
    return Iteration(state, following, draws, truth, goes_on * is_solvable)


def adaptive_iteration(problem: ReferenceProblem, fallback: str, ending: Ending) -> Iteration:
    """Algorithm 1. A run starts from `FIRST`, `x`, `deviation` and `batch_constant`.

    The graph has no loops, so a pass that must double the batch or halve eps does only that.
    """
    point, n = PrimalDual(problem), problem.nlp["x"].numel()
    names = "batch_constant", "penalty", "step_size", "reliability", "batch", "halvings", "samples"
    state, boundary = _state(point, *names)
    alpha, batch, delta = state["step_size"], state["batch"], state["reliability"]

    def batch_for(accuracy: ca.SX) -> ca.SX:
        """(44) and (46)."""
        needed = ca.ceil(state["batch_constant"] * math.log(n / 0.1) / accuracy**2)
        return ca.fmax(ca.fmin(needed, 1e100), 1)

    _, noise, gradient_draws = gradient_noise(n, state["deviation"] / ca.sqrt(batch))
    blur, hessian_draws = hessian_noise(n, state["deviation"] / ca.sqrt(batch))
    is_accurate = batch >= batch_for(alpha * point.residual(point.slope + noise))
    gives_up = state["halvings"] == _HALVINGS  # on the SQP direction, and on lowering eps
    penalty = state["penalty"] * ca.if_else(gives_up, 1, 0.5 ** state["halvings"])
    search = _search(point, penalty, boundary, noise, blur, fallback, gives_up)

    step = alpha * search.direction
    trial, descent = _moved(point, step), -ca.dot(search.gradient, step)
    values = batch_for(ca.fmin(_MERIT_ACCURACY * alpha * descent, delta))
    *noise_there, trial_draws = gradient_noise(n, state["deviation"] / ca.sqrt(values))
    *noise_here, own_draws = gradient_noise(n, state["deviation"] / ca.sqrt(values))
    before = point.merit(point.softness(penalty, boundary), *noise_here)
    after, cubed, size = _at_trial(point, trial, penalty, boundary, *noise_there)
    is_usable = ca.fabs(size) < math.inf
    is_outside = is_usable * (2 * cubed > boundary)  # step 4
    is_tested = is_usable * (1 - is_outside) * (descent > 0)
    is_taken = is_tested * (before - after >= _ARMIJO * descent - 1e-14 * ca.fabs(before))  # (36)
    factor = ca.if_else(is_taken, 2, ca.if_else(is_outside, 1, 0.5))
    finished = {
        **{name: ca.if_else(is_taken, moved, state[name]) for name, moved in trial.items()},
        "count": state["count"] + 1,
        "moved": ca.norm_2(step),
        "boundary": ca.if_else(is_outside, _raised(boundary, cubed), boundary),
        "penalty": penalty,
        "step_size": ca.fmin(factor * alpha, FIRST["step_size"]),
        "reliability": delta * ca.if_else(is_taken * (_ARMIJO * descent < delta), 0.5, factor),
        "batch": batch + 1,
        "halvings": 0,
        "samples": state["samples"] + 2 * batch + (1 + is_tested) * values,
    }
    doubled = {"batch": 2 * batch, "samples": state["samples"] + batch}
    halved = {"halvings": state["halvings"] + 1}

    def outcome(if_doubled: ca.SX, if_halved: ca.SX, if_finished: ca.SX) -> ca.SX:
        return ca.if_else(is_accurate, ca.if_else(search.holds, if_finished, if_halved), if_doubled)

    following = {
        name: outcome(doubled.get(name, state[name]), halved.get(name, state[name]), last)
        for name, last in finished.items()
    }
    draws = ca.vertcat(gradient_draws, hessian_draws, trial_draws, own_draws)
    used = outcome(n + 2, 0, draws.numel() - (1 - is_tested) * (n + 2))
    truth, goes_on = _progress(point, state, ending)
    # The plugin's first gradient serves only to check the starting point.
    return Iteration(state, following, draws, truth, goes_on * (alpha >= 1e-30), used, n + 2)


class _Search(NamedTuple):
    direction: ca.SX
    gradient: ca.SX  # of the merit function
    holds: ca.SX  # whether eps is small enough


def _search(
    point: PrimalDual,
    penalty: ca.SX,
    boundary: ca.SX,
    noise: ca.SX,
    blur: ca.SX,
    fallback: str,
    gives_up: ca.SX,
) -> _Search:
    """Steps 2 and 3."""
    slope, softness = point.slope + noise, point.softness(penalty, boundary)
    active, w, jacobian = point.active(softness), point.penalised(softness), point.jacobian
    coupling = point.coupling(slope, point.curvature + blur)
    pull = WEIGHT * ca.vertcat(coupling.T, point.gram)
    size = ca.sum1((w * w / softness)[point.zeros.numel() :])
    crowding = 1.5 * size / (boundary - point.cubed) * ca.fmax(point.g, 0) ** 2
    extra = ca.vertcat(
        jacobian.T @ ca.vertcat(point.zeros, crowding),
        point.zeros,
        size / (1 + ca.sumsqr(point.lam)) * point.lam,
    )
    held = active * point.squares * point.multipliers
    higher = extra + pull @ held  # (18)
    dominant = ca.vertcat(slope + jacobian.T @ (w / softness), w)
    dominant += pull @ (point.optimality(slope) - held)
    gradient = dominant + higher  # (10)

    sqp, length, is_solvable = point.sqp_direction(slope, coupling, active)
    margin = min(_LEAST_CURVATURE, WEIGHT) * length
    descends = ca.logic_or(1 - is_solvable, ca.dot(dominant, sqp) <= -margin / 2)  # (28)
    holds = descends * (ca.sumsqr(w) <= (1 + 1e-14) * ca.sumsqr(gradient))  # (27)
    is_sqp = is_solvable * (1 - gives_up) * (ca.dot(higher, sqp) <= margin / 4)  # (29)
    other = -gradient
    if fallback == "newton":
        other = _regularised_newton(point, softness, active, gradient)
    return _Search(ca.if_else(is_sqp, sqp, other), gradient, ca.logic_or(holds, gives_up))


def _regularised_newton(
    point: PrimalDual, softness: ca.SX, active: ca.SX, gradient: ca.SX
) -> ca.SX:
    """(30) and (31)."""
    held = ca.diag(active) @ point.jacobian
    stiff = ca.SX.eye(point.x.numel()) + held.T @ ca.diag(1 / softness) @ held
    slopes = ca.vertcat(point.jacobian.T, point.gram - ca.diag(active * point.squares))
    hessian = ca.blockcat(stiff, held.T, held, ca.diag((active - 1) * softness))
    hessian += WEIGHT * slopes @ slopes.T
    shift = _LEAST_CURVATURE + spectral_norm(hessian)
    return -ca.ldl_solve(gradient, *ca.ldl(hessian + shift * ca.SX.eye(gradient.numel())))


def _at_trial(
    point: PrimalDual, trial: dict[str, ca.SX], *arguments: ca.SX
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """For eps, nu and the two noises: the merit, a(x), and a sum that is finite if all is."""
    penalty, boundary, *noises = symbols = [ca.SX.sym("given", each.numel()) for each in arguments]
    merit = point.merit(point.softness(penalty, boundary), *noises)
    total = point.lagrangian + ca.sum1(point.slope) + point.cubed
    inputs = [point.x, point.multipliers, *symbols]
    function = ca.Function("trial", inputs, [merit, point.cubed, total])
    return function(trial["x"], trial["multipliers"], *arguments)


def _state(point: PrimalDual, *more: str) -> tuple[dict[str, ca.SX], ca.SX]:
    """With nu, which the first pass takes from the starting point."""
    state = {"x": point.x, "multipliers": point.multipliers}
    state |= {name: ca.SX.sym(name) for name in ("count", "deviation", "boundary", "moved", *more)}
    return state, ca.if_else(state["count"] == 0, 2 * point.cubed + 1, state["boundary"])


def _raised(boundary: ca.SX, cubed: ca.SX) -> ca.SX:
    """(32)."""
    return boundary * 2 ** ca.fmax(ca.ceil(ca.log(2 * cubed / boundary) / math.log(2)), 0)


def _moved(point: PrimalDual, step: ca.SX) -> dict[str, ca.SX]:
    n = point.x.numel()
    return {"x": point.x + step[:n], "multipliers": point.multipliers + step[n:]}


def _progress(point: PrimalDual, state: dict[str, ca.SX], ending: Ending) -> tuple[ca.SX, ca.SX]:
    """The true residual, and whether the run goes on."""
    truth, is_short = point.residual(point.slope), state["moved"] <= ending.short_step
    return truth, (truth > ending.residual) * (truth < ending.diverged) * (1 - is_short)
