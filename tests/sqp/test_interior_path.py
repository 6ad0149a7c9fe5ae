"""Large programs with many inequalities, which take interior steps, against Ipopt and HiGHS."""

import casadi as ca
import numpy as np
import pytest
from scipy import optimize, stats

import sqpbackend
from models.closed_form import normal_hinge
from sqpbackend.driver import working_units
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.sqp.interior_search import Search

IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}}


def network(seed, nodes=130, demand=1.0):
    """Sources with linear prices feed a lossy meshed network. Some lines are exact twins."""
    rng = np.random.default_rng(seed)
    ends = np.append(np.arange(nodes), rng.integers(0, nodes, nodes // 2))
    others = (ends + np.append(np.ones(nodes, int), rng.integers(2, 20, nodes // 2))) % nodes
    stiffness = 10 ** rng.uniform(1, 3, ends.size)
    ends, others, stiffness = (np.append(v, v[::9]) for v in (ends, others, stiffness))
    angle, power = ca.SX.sym("angle", nodes), ca.SX.sym("power", nodes // 2)
    apart = angle[ends.tolist()] - angle[others.tolist()]
    flow, loss = stiffness * ca.sin(apart), 0.1 * stiffness * (1 - ca.cos(apart))

    def into(rows):
        return ca.DM.triplet(
            rows.tolist(), range(rows.size), ca.DM.ones(rows.size), nodes, rows.size
        )

    balance = into(np.arange(0, nodes, 2)) @ power - into(ends) @ (flow + loss)
    balance += into(others) @ (flow - loss)
    loads, free = demand * rng.uniform(0.2, 1, nodes), np.append(0, np.full(nodes - 1, np.inf))
    arguments = {
        "lbx": np.append(-free, np.zeros(nodes // 2)),
        "ubx": np.append(free, np.full(nodes // 2, 3.0)),
        "lbg": np.concatenate((loads, np.full(ends.size, -np.inf), np.full(ends.size, -0.5))),
        "ubg": np.concatenate((loads, np.full(ends.size, 2.0), np.full(ends.size, 0.5))),
    }
    costs = rng.uniform(1000, 4000, nodes // 2) * power
    nlp = {"x": ca.vertcat(angle, power), "f": ca.sum1(costs)}
    return {**nlp, "g": ca.vertcat(balance, flow**2, apart)}, arguments, costs


def by_ipopt(nlp, arguments):
    solver = ca.nlpsol("I", "ipopt", nlp, {**IPOPT, "error_on_fail": True})
    return solver(**arguments)


def stosqp(nlp, **options):
    return sqpbackend.nlpsol("S", "stosqp", nlp, {"print_level": 0, "max_iter": 150, **options})


@pytest.fixture
def factorisations(monkeypatch):
    calls, factorize = [], KktSystem.factorize
    monkeypatch.setattr(KktSystem, "factorize", lambda *a: calls.append(1) or factorize(*a))
    return calls


@pytest.mark.parametrize(("seed", "nodes"), [(0, 130), (1, 130), (2, 130), (3, 50), (4, 80)])
def test_a_network_takes_few_factorisations(seed, nodes, factorisations):
    nlp, arguments, _ = network(seed, nodes)
    found, expected = (solver := stosqp(nlp))(**arguments), by_ipopt(nlp, arguments)
    assert solver.stats()["success"]
    assert float(found["f"]) == pytest.approx(float(expected["f"]), rel=1e-8)
    assert found["lam_g"][:nodes].nonzeros() == pytest.approx(
        expected["lam_g"][:nodes].nonzeros(), rel=1e-4
    )
    assert len(factorisations) <= 60


@pytest.mark.parametrize("sampling", ["auto", "plain"])
def test_the_path_carries_over_from_sample_to_sample(sampling, factorisations):
    nlp, arguments, costs = network(0)
    xi = ca.SX.sym("xi", costs.numel())
    noisy = {**nlp, "xi": xi, "f": ca.dot(xi, costs)}
    solver = stosqp(noisy, distribution=stats.norm(1, 0.1), max_samples=10**7, sampling=sampling)
    cost = ca.Function("cost", [nlp["x"]], [nlp["f"]])(solver(**arguments)["x"])
    assert solver.stats()["success"]
    assert float(cost) == pytest.approx(float(by_ipopt(nlp, arguments)["f"]), rel=1e-5)
    assert len(factorisations) <= 150


def test_a_solution_is_a_warm_start():
    nlp, arguments, _ = network(1)
    solver = stosqp(nlp)
    first, cold = solver(**arguments), solver.stats()["iter_count"]
    nearby = network(1, demand=1.001)[1]
    found = solver(**nearby, x0=first["x"], lam_x0=first["lam_x"], lam_g0=first["lam_g"])
    assert solver.stats()["success"]
    assert solver.stats()["iter_count"] <= cold // 2
    assert float(found["f"]) == pytest.approx(float(by_ipopt(nlp, nearby)["f"]), rel=1e-8)


def test_rows_that_contradict_each_other_are_infeasible():
    x = ca.SX.sym("x", 520)
    solver = stosqp({"x": x, "f": ca.sum1(x), "g": x[:-1] + x[1:]}, max_iter=3000)
    solver(lbx=0, ubx=1, lbg=np.where(np.arange(519) == 7, 2.5, 0.5))
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"


@pytest.mark.parametrize("demand", [2.7, 4.0])
def test_an_overloaded_network_is_soon_found_infeasible(demand, factorisations):
    nlp, arguments, _ = network(0, demand=demand)
    assert arguments["lbg"][:130].sum() > arguments["ubx"][130:].sum()
    (solver := stosqp(nlp, max_iter=3000))(**arguments)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    assert len(factorisations) <= 400


def test_a_search_that_fails_at_a_low_barrier_does_not_start_afresh(monkeypatch):
    nlp, arguments, _ = network(0)
    expected, usual = (solver := stosqp(nlp))(**arguments), solver.stats()["iter_count"]
    failures, run = [], Search.run

    def fail_once(search, direction_for):
        if search.barrier < 1e-8 * search.scale and not failures:
            return failures.append(search)
        return run(search, direction_for)

    monkeypatch.setattr(Search, "run", fail_once)
    assert float(solver(**arguments)["f"]) == pytest.approx(float(expected["f"]), rel=1e-8)
    assert failures
    assert solver.stats()["iter_count"] <= usual + 8


def test_equations_that_pin_variables_to_their_bounds():
    x = ca.SX.sym("x", 300)
    rows = x[:150] - ca.vertcat(0, x[:149] * ca.sin(x[150:299]) / 2)
    solver = stosqp({"x": x, "f": ca.sum1(x[:150]) + ca.sum1(ca.cos(x[150:] + 1)), "g": rows})
    found = solver(x0=1, lbx=0, lbg=0, ubg=0)
    assert solver.stats()["success"]
    assert float(found["f"]) == pytest.approx(-150)


def test_rows_that_leave_no_room_between_the_walls():
    x, costs = ca.SX.sym("x", 600), np.random.default_rng(0).normal(size=600)
    upper = np.where(np.arange(599) % 7, 1.0, 0.0)
    solver = stosqp({"x": x, "f": ca.dot(costs, x), "g": x[:-1] + x[1:]})
    rows = optimize.LinearConstraint(np.eye(599, 600) + np.eye(599, 600, 1), ub=upper)
    assert float(solver(lbx=0, ubg=upper)["f"]) == pytest.approx(
        optimize.milp(costs, constraints=rows).fun, rel=1e-8
    )
    assert solver.stats()["success"]


def test_kinks_of_a_table_among_many_rows():
    nlp, arguments, _ = network(2)
    power, xi = nlp["x"][130:], ca.SX.sym("xi", 65)
    table, slack = np.random.default_rng(0).uniform(1, 3, (3, 65)), ca.SX.sym("slack", 65, 3)
    hinge = {**nlp, "xi": xi, "f": nlp["f"] + 3000 * ca.sum1(ca.fmax(0, power - xi))}
    solver = stosqp(hinge, distribution=table, max_iter=500)
    found = solver(**arguments)
    smooth = {
        "x": ca.vertcat(nlp["x"], ca.vec(slack)),
        "f": nlp["f"] + 1000 * ca.sum1(ca.vec(slack)),
        "g": ca.vertcat(nlp["g"], ca.vec(slack - ca.repmat(power, 1, 3) + table.T)),
    }
    wider = {
        k: np.append(v, np.full(195, np.inf if "ub" in k else 0)) for k, v in arguments.items()
    }
    assert solver.stats()["success"]
    assert float(found["f"]) == pytest.approx(float(by_ipopt(smooth, wider)["f"]), rel=1e-6)


def test_sharp_hinges_with_random_places_among_many_rows():
    nlp, arguments, _ = network(1)
    power, xi = nlp["x"][130:], ca.SX.sym("xi", 65)
    hinge = {**nlp, "xi": xi, "f": nlp["f"] + 2e4 * ca.sum1(ca.fmax(0, power - xi))}
    exact = {**nlp, "f": nlp["f"] + 2e4 * 0.03 * ca.sum1(normal_hinge((power - 1.5) / 0.03))}
    solver = stosqp(hinge, distribution=stats.norm(1.5, 0.03), max_iter=90)
    cost = ca.Function("cost", [nlp["x"]], [exact["f"]])(solver(**arguments)["x"])
    assert solver.stats()["success"]
    assert float(cost) == pytest.approx(float(by_ipopt(exact, arguments)["f"]), rel=1e-6)


def test_a_networks_own_units_are_kept(monkeypatch):
    seen, measure = [], working_units.measure_units
    monkeypatch.setattr(
        working_units, "measure_units", lambda *a: seen.append(measure(*a)) or seen[0]
    )
    nlp, arguments, _ = network(0)
    arguments["ubx"][-1] = 1e-3
    stosqp(nlp, max_iter=0)(**arguments)
    assert np.mean(seen[0].x == 1) > 0.9
    assert seen[0].x.max() <= 4


def test_a_long_hanging_chain_of_rigid_links():
    across, down = ca.SX.sym("across", 150), ca.SX.sym("down", 150)
    links = ca.diff(ca.vertcat(0, across, 90)) ** 2 + ca.diff(ca.vertcat(0, down, 0)) ** 2
    nlp = {"x": ca.vertcat(across, down), "f": -ca.sum1(down), "g": links}
    places = np.arange(1, 151)
    arguments = {
        "x0": np.append(0.6 * places, 40 * np.sin(np.pi * places / 151)),
        "lbg": 1,
        "ubg": 1,
    }
    solver = stosqp(nlp)
    # The slopes of a hanging chain's links change by equal amounts.
    x = solver(**arguments)["x"].full().reshape(2, -1)
    slopes = np.diff([0, *x[1], 0]) / np.diff([0, *x[0], 90])
    assert solver.stats()["success"]
    assert np.diff(slopes) == pytest.approx(np.full(150, np.diff(slopes).mean()), rel=1e-5)
    assert (x[1] > 0).all()


def test_a_chain_that_starts_straight_and_slack(factorisations):
    across, down = ca.SX.sym("across", 110), ca.SX.sym("down", 110)
    links = ca.diff(ca.vertcat(0, across, 99.9)) ** 2 + ca.diff(ca.vertcat(0, down, 0)) ** 2
    solver = stosqp({"x": ca.vertcat(across, down), "f": -ca.sum1(down), "g": links}, max_iter=400)
    x = solver(x0=np.append(0.9 * np.arange(1, 111), np.zeros(110)), lbg=1, ubg=1)["x"].full()
    slopes = np.diff([0, *x[110:, 0], 0]) / np.diff([0, *x[:110, 0], 99.9])
    assert solver.stats()["success"]
    assert np.diff(slopes) == pytest.approx(np.full(110, np.diff(slopes).mean()), rel=1e-4)
    assert len(factorisations) <= 800


def test_free_sources_that_meet_the_demand_leave_a_flat_solution(factorisations):
    nlp, arguments, costs = network(0, demand=0.5)
    arguments["lbx"][130::5], xi = 0.1, ca.SX.sym("xi", 13)
    solver = stosqp({**nlp, "xi": xi, "f": ca.dot(xi, costs[::5])}, distribution=stats.norm(1, 0.1))
    assert solver(**arguments)["x"][130::5].nonzeros() == pytest.approx([0.1] * 13)
    assert solver.stats()["success"]
    assert len(factorisations) <= 60
