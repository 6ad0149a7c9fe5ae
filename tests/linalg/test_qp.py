import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from sqpbackend.linalg import piqp
from sqpbackend.linalg.interior import solve_interior
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.qp import QpSolver
from sqpbackend.linalg.quadratic import QuadraticProgram, WorkingSet

forms = pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10**6)


def random_program(seed, form, curvature):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 9), rng.integers(0, 9)
    root, jacobian = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    hessian = {"convex": root @ root.T, "none": 0 * root, "indefinite": root + root.T}[curvature]
    values = jacobian @ rng.uniform(-1, 1, n)
    below, above = rng.choice([0, 0.5, np.inf], (2, m))
    box = np.full(n, 2.0)
    limits = values - below, values + above, -box, box
    return QuadraticProgram(
        form(hessian), rng.normal(size=n), form(jacobian), *limits, np.ones(n), np.ones(m)
    )


def solve(qp):
    m, n = qp.jacobian.shape
    return QpSolver().solve(qp, WorkingSet(np.zeros(m, int), np.zeros(n, int)), np.zeros(m))


def assert_first_order(qp, solution):
    step, multipliers = solution.step, solution.multipliers
    assert qp.violation(step) < 1e-7
    slope = qp.gradient + qp.hessian @ step + qp.jacobian.T @ multipliers
    np.testing.assert_allclose(np.clip(step - slope, qp.lower, qp.upper), step, atol=1e-5)
    rows = qp.jacobian @ step
    np.testing.assert_allclose(
        np.clip(rows + multipliers, qp.row_lower, qp.row_upper), rows, atol=1e-5
    )


@forms
@seeded
@given(seeds)
def test_inertia_and_solution_agree_with_numpy(form, seed):
    rng = np.random.default_rng(seed)
    root, jacobian, target = rng.normal(size=(5, 5)), rng.normal(size=(3, 5)), rng.normal(size=8)
    hessian = root + root.T + 2 * np.eye(5)
    matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((3, 3))]])
    system = KktSystem(form(hessian), form(jacobian))
    assert system.factorize() == (np.sum(np.linalg.eigvalsh(matrix) < 0) == 3)
    found = np.concatenate(system.solve(target[:5], target[5:]))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, target), rtol=1e-7, atol=1e-9)


@forms
def test_redundant_rows_factorise(form):
    system = KktSystem(form(np.eye(2)), form(np.array([[1.0, 1], [2, 2]])))
    assert system.factorize()
    np.testing.assert_allclose(system.solve(np.zeros(2), np.array([2.0, 4]))[0], [1, 1])


@forms
@seeded
@given(seeds)
def test_convex_programs_meet_the_first_order_conditions(form, seed):
    qp = random_program(seed, form, "convex")
    assert_first_order(qp, solve(qp))


@forms
@seeded
@given(seeds)
def test_linear_programs_agree_with_highs(form, seed):
    qp = random_program(seed, form, "none")
    rows = optimize.LinearConstraint(qp.jacobian, qp.row_lower, qp.row_upper)
    expected = optimize.milp(qp.gradient, constraints=rows, bounds=(qp.lower, qp.upper))
    assert qp.value(solve(qp).step) == pytest.approx(expected.fun, abs=1e-6)


@seeded
@given(seeds)
def test_the_interior_method_finds_stationary_points_of_indefinite_programs(seed):
    qp = random_program(seed, np.asarray, "indefinite")
    solution, consistent = solve_interior(qp, lambda: None, np.zeros(qp.row_lower.size))
    assert consistent
    assert not solution.shifted
    assert_first_order(qp, solution)


@forms
def test_inconsistent_rows_are_reported(form):
    one, rows = np.ones(1), form(np.ones((2, 1)))
    limits = np.array([0.5, -np.inf]), np.array([np.inf, 0.4]), -one, one
    assert solve(QuadraticProgram(form(np.eye(1)), one, rows, *limits, one, np.ones(2))) is None


def test_a_slope_along_a_flat_face_is_followed_beside_a_large_multiplier():
    gradient, box = np.array([1.3385, 1.38725, 1.42122, -0.2]), np.full(4, 0.1)
    row, zero = np.array([[1.0, 1, 1, 0]]), np.zeros(1)
    for offset in np.linspace(0, 30, 60):
        slopes = gradient + offset * row[0]
        qp = QuadraticProgram(
            np.zeros((4, 4)), slopes, row, zero, zero, -box, box, np.ones(4), np.ones(1)
        )
        np.testing.assert_allclose(solve(qp).step, [0.1, 0, -0.1, 0.1], atol=1e-7)


@pytest.mark.parametrize("is_installed", [True, False])
def test_a_dense_linear_program_with_and_without_piqp(is_installed, monkeypatch):
    if is_installed and not piqp._is_installed():
        pytest.skip("this CasADi has no PIQP")
    monkeypatch.setattr(piqp, "_is_installed", lambda: is_installed)
    calls, factorize = [], KktSystem.factorize
    monkeypatch.setattr(KktSystem, "factorize", lambda *a: calls.append(1) or factorize(*a))
    rng = np.random.default_rng(0)
    units, ones = 10 ** rng.uniform(-3, 3, 20), np.ones(60)
    costs, rows = rng.normal(size=20) / units, rng.normal(size=(60, 20)) / units
    limits = -np.inf * ones, ones, -units, units
    qp = QuadraticProgram(np.zeros((20, 20)), costs, rows, *limits, units, ones)
    expected = optimize.linprog(costs * units, rows * units, ones, bounds=(-1, 1)).x
    assert solve(qp).step / units == pytest.approx(expected, abs=1e-9)
    assert (len(calls) <= 8) == is_installed
