"""One iteration of `tr_stosqp` with `published: True`. Numbers are the paper's equations."""

import casadi as ca

from benchmarks.papers.lockstep.runs import Iteration
from benchmarks.papers.lockstep.symbolic import gradient_noise, hessian_noise, spectral_norm
from models.reference import ReferenceProblem

_ZETA, _RHO, _SR1_LIMIT, _WINDOW = 10.0, 1.5, 100.0, 100


def iteration(
    problem: ReferenceProblem, hessian: str, lipschitz: tuple[float, float], target: float
) -> Iteration:
    """A run starts from `x`, `beta`, `beta_decay`, `deviation`, `merit` = 1 and `model` = I."""
    x, f, c = (problem.nlp[part] for part in "xfg")
    n, scalars = x.numel(), ("count", "beta", "beta_decay", "deviation", "merit")
    state = {"x": x, "cases": ca.SX.sym("cases", 3)} | {name: ca.SX.sym(name) for name in scalars}
    model = ca.SX.eye(n)
    if hessian != "identity":
        model = state["model"] = ca.SX.sym("model", n, n)
    jacobian, exact = ca.densify(ca.jacobian(c, x)), ca.gradient(f, x)
    basis, triangle = ca.qr(jacobian.T)

    def project(vector: ca.SX) -> ca.SX:
        return vector - basis @ (basis.T @ vector)

    _, noise, draws = gradient_noise(n, state["deviation"])
    gradient = exact + noise
    residual, model_norm = project(gradient), spectral_norm(model)
    optimality, feasibility = ca.norm_2(residual), ca.norm_2(c)
    tau = lipschitz[0] + lipschitz[1] * state["merit"] + model_norm
    steepness = ca.fmax(model_norm, ca.sqrt(spectral_norm(jacobian @ jacobian.T)) / 6)
    share, cases = _radius_share(state, ca.hypot(optimality, feasibility), steepness, tau)
    across, along = share * feasibility, share * optimality  # (6)
    full = -basis @ ca.solve(triangle.T, c)
    relaxation = ca.fmin(across / ca.norm_2(full), 1)  # (7)
    tangential = -share * residual
    for _ in range(0 if hessian == "identity" else 3):  # (8), as a fixed point
        slope = residual + project(model @ tangential)
        tangential = -along / ca.norm_2(slope) * slope
    move, gain = relaxation * full + tangential, relaxation * feasibility
    required = model_norm * along * (along / 2 + across) - optimality * along
    excess = ca.dot(gradient + model @ move / 2, move) - required + feasibility * across / 2  # (15)
    rises = ca.fmax(ca.ceil(ca.log(excess / gain / state["merit"]) / ca.log(_RHO)), 0)
    is_measurable = gain > 2.2e-15 * (1 + feasibility)
    following = {
        "x": x + move,
        "cases": state["cases"] + cases,
        "merit": state["merit"] * _RHO ** ca.if_else(is_measurable, rises, 0),
    }
    memory = {}
    if hessian == "sr1":
        following |= _sr1(state, residual)
    elif hessian != "identity":
        weights = ca.SX.sym("weights", c.numel())
        curvature = ca.hessian(f + ca.dot(weights, c), x)[0]
        curvature = ca.substitute(curvature, weights, -ca.solve(triangle, basis.T @ gradient))
        blur, more = hessian_noise(n, state["deviation"])
        following["model"], draws = curvature + blur, ca.vertcat(draws, more)
    if hessian == "averaged":
        newest, oldest, count = following["model"], ca.SX.sym("oldest", n, n), state["count"]
        total = ca.fmin(count, _WINDOW) * model + newest - oldest
        following["model"] = total / ca.fmin(count + 1, _WINDOW)
        memory = {"remembered": newest, "recalled": oldest, "delay": _WINDOW}
    truth = ca.hypot(ca.norm_2(project(exact)), feasibility)
    return Iteration(state, following, draws, truth, truth > target, **memory)


def _radius_share(
    state: dict[str, ca.SX], kkt: ca.SX, steepness: ca.SX, tau: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """The radius (12) over the KKT residual, and an indicator of each of its cases."""
    eta_1 = _ZETA / steepness
    beta = state["beta"] * (state["count"] + 1) ** -state["beta_decay"]
    alpha = beta / (4 * eta_1 * tau + 6 * _ZETA)
    eta_2 = eta_1 * (1 - _ZETA * alpha / 2)
    first, third = eta_1 * kkt < 1, eta_2 * kkt > 1
    share = alpha * ca.if_else(first, eta_1, ca.if_else(third, eta_2, 1 / kkt))
    return share, ca.vertcat(first, 1 - first - third, third)


def _sr1(state: dict[str, ca.SX], residual: ca.SX) -> dict[str, ca.SX]:
    """Adds the previous point and residual to `state`."""
    x, model = state["x"], state["model"]
    for name in ("last_x", "last_residual"):
        state[name] = ca.SX.sym(name, x.numel())
    step = x - state["last_x"]
    miss = residual - state["last_residual"] - model @ step
    along = ca.dot(miss, step)
    is_usable = (state["count"] > 0) * (along**2 > 1e-16 * ca.sumsqr(miss) * ca.sumsqr(step))
    model = ca.if_else(is_usable, model + miss @ miss.T / along, model)
    model = ca.if_else(spectral_norm(model) < _SR1_LIMIT, model, ca.DM.eye(x.numel()))
    return {"model": model, "last_x": x, "last_residual": residual}
