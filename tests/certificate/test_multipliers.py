import casadi as ca
import pytest
from scipy import stats

import sqpbackend


@pytest.mark.parametrize("algorithm", ["ss_sqp", "sisqo", "active_set"])
def test_with_tol_they_are_fitted_in_the_users_units(algorithm):
    """In measured units the fit would leave the flows' noise on the angle, a thousandfold."""
    x, xi = ca.SX.sym("x", 3), ca.SX.sym("xi", 3)
    f = 3 * x[0] + 2 * x[1] + (x[0] ** 2 + 2 * x[1] ** 2) / 1000 + ca.dot(xi, x)
    g = ca.vertcat(x[0] - 1000 * ca.sin(x[2]), x[1] + 1000 * ca.sin(x[2]))
    options = {"distribution": stats.norm(0, 0.1), "sampling": "plain", "tol": 2e-3}
    options |= {"algorithm": algorithm, "max_samples": 5 * 10**6, "print_level": 0}
    solver = sqpbackend.nlpsol("S", "stosqp", {"x": x, "xi": xi, "f": f, "g": g}, options)
    found = solver(lbx=[0, 0, -0.5], ubx=[1200, 1200, 0.5], lbg=750, ubg=750)
    assert solver.stats()["success"], solver.stats()["message"]
    assert float(found["x"][0]) == pytest.approx(2500 / 3, abs=1)
