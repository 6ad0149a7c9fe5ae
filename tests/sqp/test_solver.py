"""The SQP by itself, on functions written in NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest

from sqpbackend.sqp import NoProgress, Program, Sqp, Temper, hessians


class Sphere:
    """|x - centre|^2 = radius^2."""

    n, m, dense, has_constraint_hessian = 3, 1, True, True
    lbx, ubx, g_scale = np.full(3, -np.inf), np.full(3, np.inf), None

    def __init__(self, centre, square):
        self.centre, self.lbg, self.ubg = np.array(centre), np.array([square]), np.array([square])

    def constraints(self, x):
        return np.array([np.sum((x - self.centre) ** 2)])

    def excess(self, g):
        return g - self.lbg

    def jacobian(self, x):
        return 2 * (x - self.centre)[None]

    def weighted_slopes(self, points, lam_g):
        return 2 * lam_g[0] * (points - self.centre)

    def constraint_hessian(self, x, lam_g):
        return 2 * lam_g[0] * np.eye(3)


def distance_to(target):
    def objective(x):
        miss = x - target
        return SimpleNamespace(value=miss @ miss, gradient=2 * miss, is_finite=True)

    return objective


def run(sqp, point, model, steps=25):
    for _ in range(steps):
        before, point = point, sqp.step(point, model.matrix(point, sqp.lam_g))
        model.learn(before, point, sqp.lam_g)
    return point


def exact():
    return hessians.Sum(hessians.Computed(lambda x: 2 * np.eye(3)), hessians.ExactConstraints())


def differenced():
    gradients, sphere = lambda x: 2 * x, Sphere([0, 0, 0], 1.0)
    of_objective = hessians.Lagged(lambda x: hessians.differences(gradients, x, sphere, 1e-7))
    return hessians.Sum(of_objective, hessians.DifferencedConstraints(1e-7))


MODELS = {
    "exact": exact,
    "differenced": differenced,
    "secant": lambda: hessians.Sum(
        hessians.Secant(hessians.Zero(), 3), hessians.ExactConstraints()
    ),
    "all by secants": lambda: hessians.LagrangianSecant(hessians.Zero(), 3),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_curvature_finds_the_nearest_point_of_a_sphere(name):
    start = Program(distance_to([3, 0, 4]), Sphere([0, 0, 0], 1.0)).at(np.array([0.1, 2, 0.3]))
    sqp = Sqp(start, Temper(1.0), 1e-8)
    assert run(sqp, start, MODELS[name]()).x == pytest.approx([0.6, 0, 0.8], abs=1e-7)
    assert sqp.lam_g == pytest.approx([4], abs=1e-6)


@pytest.mark.parametrize("steps_before", [2, 25])
def test_objective_and_constraints_can_be_replaced_between_steps(steps_before):
    start = Program(distance_to([3, 0, 4]), Sphere([0, 0, 0], 1.0)).at(np.ones(3))
    sqp = Sqp(start, Temper(1.0), 1e-8)
    x = run(sqp, start, exact(), steps_before).x
    sqp.reopen()
    moved = Program(distance_to([5, 13, 0]), Sphere([5, 5, 0], 4.0)).at(x)
    assert run(sqp, moved, exact()).x == pytest.approx([5, 7, 0], abs=1e-7)


def test_constraints_that_cannot_be_met_are_a_dead_end():
    start = Program(distance_to([3, 0, 4]), Sphere([0, 0, 0], -1.0)).at(np.ones(3))
    with pytest.raises(NoProgress):
        run(Sqp(start, Temper(1.0), 1e-8), start, exact(), steps=200)
