"""Limits under each rule on sampled laws, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, stats

import sqpbackend
from benchmarks.risk_calibration import calibrate
from models.rescaling import rescaled
from models.under_risk import counts, demands, lognormal, normal, normal_cvar
from sqpbackend import Chance, CVaR, Mean

z, e = ca.SX.sym("z"), ca.SX.sym("e")
x, xi = ca.SX.sym("x", 3), ca.SX.sym("xi", 3)
NORMAL = stats.norm()
rules = pytest.mark.parametrize("rule", [Mean(), CVaR(0.9), Chance(0.9)], ids=repr)


def standard(rule):
    """The measure of a standard normal variable, and the most caution that is allowed."""
    if isinstance(rule, Chance):
        play = 0.1 * min(rule.level, 1 - rule.level)
        return NORMAL.ppf(rule.level), NORMAL.ppf(rule.level + play) - NORMAL.ppf(rule.level)
    return normal_cvar(getattr(rule, "level", 0.0)), 0.03


@rules
@pytest.mark.parametrize(
    ("make", "sampling"), [(normal, "plain"), (lognormal, "sobol"), (counts, "sobol")]
)
def test_a_limit_holds_with_little_caution(make, sampling, rule):
    tally = calibrate(problem := make(rule), sampling, 2)
    assert tally.within_tol == 2
    assert make is counts or tally.within_gap(problem) == 2


@pytest.mark.parametrize("sampling", ["plain", "sobol"])
def test_a_joint_limit_holds_with_little_caution(sampling):
    tally = calibrate(problem := demands(0.9), sampling, 2)
    assert tally.within_tol == tally.within_gap(problem) == 2


@pytest.mark.parametrize("rule", [Chance(0.01), Chance(0.5), Chance(0.9999), CVaR(0.1)], ids=repr)
def test_levels_low_and_high(solve, rule):
    found = solve({"x": z, "xi": e, "f": z, "g": e - z}, {"ubg": 0}, NORMAL, risk_g=rule)
    value, window = standard(rule)
    assert value <= found["x"][0] <= value + window


@rules
def test_a_smaller_risk_tol_takes_less_caution(solve, rule):
    problem = normal(rule)
    found = solve(problem.nlp, problem.arguments, **problem.options, risk_tol=0.02)
    assert 0 <= problem.caution(found["x"]) <= 0.02


def test_equations_hold_on_average(solve):
    miss = x[0] - xi[0]
    nlp = {"x": x, "xi": xi, "f": (x[2] - xi[2]) ** 2, "g": ca.vertcat(miss, miss**2 - x[1])}
    found = solve(nlp, {"lbg": 0, "ubg": 0}, stats.norm([1, 0, 3], 2), risk_g=Mean())
    assert found["x"] == pytest.approx([1, 4, 3], abs=0.03 * 4 * 2**0.5)


def test_tol_bounds_the_true_error_beside_a_mean_equation(solve):
    means = np.array([1.0, 2.0, 2.0])
    nlp = {"x": x, "xi": xi, "f": ca.sumsqr(x - xi), "g": ca.dot(x, xi)}
    found = solve(nlp, {"lbg": 1, "ubg": 1}, stats.norm(means), risk_g=Mean(), tol=3e-3)
    assert np.abs(2 * (found["x"] - means) + found["lam_g"] * means).max() <= 3e-3


@rules
@pytest.mark.parametrize("side", [-1, 1])
def test_a_range_binds_on_either_side(solve, rule, side):
    nlp = {"x": z, "xi": e, "f": (z - 5 * side) ** 2, "g": z + e}
    found = solve(nlp, {"lbg": -2, "ubg": 2}, NORMAL, risk_g=rule)
    size = side * found["x"][0]
    if isinstance(rule, Chance):  # which fails on both
        assert 0.9 <= NORMAL.cdf(2 - size) - NORMAL.cdf(-2 - size) <= 0.91
    else:
        assert 0 <= 2 - size - standard(rule)[0] <= 0.03
    assert np.sign(found["lam_g"][0]) == side


@rules
def test_a_limit_with_room_to_spare_changes_nothing(solve, rule):
    nlp = {"x": z, "xi": e, "f": (z - e) ** 2, "g": z + e}
    found = solve(nlp, {"ubg": 20}, stats.norm(1), risk_g=rule)
    assert found["x"][0] == pytest.approx(1, abs=0.01)
    assert found["lam_g"][0] == 0 and not found["stats"]["risk"]["g[0]"]["binds"]


@rules
def test_a_row_may_lose_its_spread_at_the_solution(solve, rule):
    nlp = {"x": z, "xi": e, "f": -z, "g": z * e}
    found = solve(nlp, {"x0": 1, "lbx": 0, "ubg": 0}, stats.norm(1), risk_g=rule)
    assert found["x"][0] == pytest.approx(0, abs=1e-8)


def test_a_chance_on_a_row_that_is_cut_off_below_its_limit(solve):
    nlp = {"x": z, "xi": e, "f": z, "g": ca.fmax(e - z, 0)}
    found = solve(nlp, {"x0": 1, "ubg": 0.05}, NORMAL, risk_g=Chance(0.9))
    assert 0.9 <= NORMAL.cdf(found["x"][0] + 0.05) <= 0.91
    assert found["stats"]["iter_count"] < 10


@pytest.mark.parametrize("level", [0.9, 0.99])
def test_stocks_for_whole_demands_are_whole_and_none_can_be_spared(solve, level):
    law, prices = stats.poisson([3, 20, 1]), np.array([1, 0.3, 2])
    nlp = {"x": x, "xi": xi, "f": ca.dot(prices, x), "g": xi - x}
    stocks = solve(nlp, {"ubg": 0}, law, risk_g=Chance(level, joint=True))["x"]
    assert stocks == pytest.approx(np.floor(stocks), abs=1e-5)
    assert law.cdf(stocks).prod() >= level > law.cdf(stocks - np.eye(3)).prod(axis=1).max()
    every = np.indices((15, 50, 10)).reshape(3, -1).T
    assert prices @ stocks <= 1.01 * (every @ prices)[law.cdf(every).prod(axis=1) >= level].min()


@pytest.mark.parametrize("start", [0, 3])
def test_a_joint_limit_from_hundreds_of_deviations_away(solve, start):
    stock, demand, means = ca.SX.sym("stock", 10), ca.SX.sym("demand", 10), np.linspace(1, 2, 10)
    nlp, law = {"x": stock, "xi": demand, "f": ca.dot(means, stock), "g": demand - stock}, 0.002
    found = solve(
        nlp, {"x0": start, "ubg": 0}, stats.norm(means, law), risk_g=Chance(0.9, joint=True)
    )
    assert 0.9 <= stats.norm(means, law).cdf(found["x"]).prod() <= 0.91
    assert found["stats"]["iter_count"] < 80


def inventory(steps):
    """Levels are implicit states. Each is normal, with a mean and a covariance that are known."""
    u, y, w = (ca.SX.sym(name, steps) for name in "uyw")
    balance = ca.sinh(y - 0.8 * ca.vertcat(0, y[:-1]) - u - w)
    nlp = {"x": ca.vertcat(u, y), "xi": w, "f": ca.sumsqr(y - 1), "g": balance}
    arguments = {"lbg": 0, "ubg": 0, "ubx": [np.inf] * steps + [1] * steps}
    response = np.tril(0.8 ** np.subtract.outer(range(steps), range(steps)))
    return nlp, arguments, [True] * steps + [False] * steps, response


@rules
def test_each_bound_of_a_state_has_its_rule(solve, rule):
    nlp, arguments, first, response = inventory(4)
    arguments["ubx"][4:] = [0.9] * 4
    found = solve(nlp, arguments, stats.norm(0, 0.1), first_stage=first, risk_x=rule)
    means, deviations = response @ found["x"][:4], 0.1 * np.linalg.norm(response, axis=1)
    value, window = standard(rule)
    caution = (0.9 - means) / deviations - value
    assert (caution >= 0).all() and (caution <= window).all()
    assert found["lam_x"][4:] == pytest.approx(2 * (1 - means), rel=0.03)


def test_the_bounds_of_states_hold_together(solve):
    nlp, arguments, first, response = inventory(3)
    rule = Chance(0.9, joint=True)
    found = solve(nlp, arguments, stats.norm(0, 0.1), first_stage=first, risk_x=rule)
    levels = stats.multivariate_normal(response @ found["x"][:3], 0.01 * response @ response.T)
    assert 0.9 <= levels.cdf(np.ones(3)) <= 0.91


@pytest.mark.parametrize("rule", [CVaR(0.95), Chance(0.95), Chance(0.95, joint=True)], ids=repr)
def test_many_rows_take_no_more_draws_than_the_one_that_binds(solve, rule):
    def along(count):
        t = np.linspace(0, 1, count)
        rows = ca.DM(np.c_[t**0, t, t**2]) @ (x * xi)
        nlp = {"x": x, "xi": xi, "f": ca.sumsqr(x - ca.DM([1, 2, -1])), "g": rows}
        return solve(nlp, {"ubg": [9] * (count - 1) + [1]}, stats.norm(1, 0.2), risk_g=rule)

    few, many = along(2), along(120)
    assert many["x"] == pytest.approx(few["x"], abs=0.02)
    assert many["stats"]["n_samples"] < 2 * few["stats"]["n_samples"]


@pytest.mark.parametrize("rule", [Mean(), CVaR(0.9), Chance(0.9)], ids=repr)
def test_rows_that_start_far_from_their_limits_are_kept(solve, rule):
    angles = np.linspace(0, np.pi / 2, 24)
    directions, target = np.c_[np.cos(angles), np.sin(angles)], np.array([3.0, 2.0])
    rows = ca.DM(directions) @ (x[:2] * xi[:2])
    nlp = {"x": x[:2], "xi": xi[:2], "f": ca.sumsqr(x[:2] - target), "g": rows}
    found = solve(nlp, {"x0": 0.1, "ubg": 1}, stats.norm(1, 0.1), risk_g=rule)

    def room(at):
        return (
            1 - directions @ at - standard(rule)[0] * 0.1 * np.linalg.norm(directions * at, axis=1)
        )

    best = optimize.minimize(
        lambda at: np.sum((at - target) ** 2), [0.5, 0.5], constraints={"type": "ineq", "fun": room}
    )
    assert (room(found["x"]) >= 0).all()
    assert found["f"][0] - best.fun <= found["stats"]["f_gap"] < 0.03


@pytest.mark.parametrize(
    "problem",
    [normal(Mean()), normal(CVaR(0.9)), lognormal(Chance(0.9)), demands(0.9)],
    ids=lambda problem: repr(problem.rule),
)
def test_units_change_nothing(solve, problem):
    usual = solve(problem.nlp, problem.arguments, **problem.options)
    for seed in range(3):
        other = rescaled(problem, seed)
        found = solve(other.nlp, other.arguments, **problem.options)
        assert 0 <= problem.caution(found["x"] / other.x) <= 0.1
        assert abs(found["f"][0] / other.f - usual["f"][0]) <= 0.5 * usual["stats"]["f_gap"]


def test_a_row_that_bends_in_hundreds_of_variables(solve):
    wide, prices = ca.SX.sym("x", 320), np.linspace(1, 2, 320)
    nlp = {"x": wide, "xi": e, "f": -ca.dot(prices, wide), "g": ca.sumsqr(wide) * e**2}
    found = solve(nlp, {"x0": 0.01, "ubg": 1}, NORMAL, risk_g=Mean(), max_iter=20)
    best = np.linalg.norm(prices)
    assert np.linalg.norm(found["x"]) <= 1
    assert best - prices @ found["x"] <= found["stats"]["f_gap"] <= 0.05 * best


@pytest.mark.parametrize("spread", [1.0, 2.5])
def test_a_bound_that_skewed_rows_hug_but_never_break_changes_nothing(spread):
    x, xi, mix = ca.SX.sym("x", 12), ca.SX.sym("xi", 2), np.linspace(0, 1, 12)
    g = x * ca.exp(spread * (mix * xi[0] + (1 - mix) * xi[1]))
    options = {"risk_g": Chance(0.9, joint=True), "max_iter": 100, "error_on_fail": True}
    options |= {"distribution": stats.norm(), "print_level": 0}
    nlp = {"x": x, "xi": xi, "f": -ca.sum1(ca.log(x)), "g": g}
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, options)
    free, bounded = (solver(x0=0.1, lbx=1e-6, lbg=lower, ubg=1) for lower in (-np.inf, 0))
    assert abs(float(free["f"] - bounded["f"])) <= solver.stats()["f_gap"]
    draws = np.random.default_rng(0).normal(size=(100_000, 2)) @ [mix, 1 - mix]
    holds = (bounded["x"].full().ravel() * np.exp(spread * draws) <= 1).all(axis=1)
    assert 0.897 <= holds.mean() <= 0.915


def test_a_saturating_row_that_the_cost_presses_on_its_limit():
    g = ca.vertcat(x[0] * (1 + 0.2 * xi[0]), x[1] * ca.fmin(ca.exp(xi[1]), 1))
    options = {"risk_g": Chance(0.95, joint=True), "max_iter": 100, "error_on_fail": True}
    options |= {"distribution": stats.norm(), "print_level": 0}
    nlp = {"x": x[:2], "xi": xi[:2], "f": (x[1] - 2) ** 2 - x[0], "g": g}
    found = sqpbackend.nlpsol("S", "stosqp", nlp, options)(x0=0.5, ubg=1)["x"].full().ravel()
    assert 0.99 < found[1] <= 1 + 1e-8 and 0.95 <= NORMAL.cdf((1 / found[0] - 1) / 0.2) < 0.98
