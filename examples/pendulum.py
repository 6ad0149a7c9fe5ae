"""Bring a pendulum of uncertain angle, length and damping to rest with bounded torque.

The same problem is solved from CasADi and from Pyomo, and compared with the nominal solution.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from scipy import stats

import sqpbackend
from sqpbackend import report

STEPS, INTERVAL, LIMIT = 30, 0.1, 3.0
NOMINAL = [1.0, 1.0, 0.1]  # first angle, length, damping
UNCERTAIN = [stats.norm(1, 0.2), stats.uniform(0.7, 0.6), stats.lognorm(0.3, scale=0.1)]


def simulate(torques, parameters, sin, keep=lambda expression: expression):
    """The cost and the final state, by the semi-implicit Euler method."""
    (angle, length, damping), speed, cost = parameters, 0, 0
    for torque in torques:
        pull = -9.81 / length * sin(angle) - damping * speed + torque / length**2
        speed = keep(speed + INTERVAL * pull)
        angle = keep(angle + INTERVAL * speed)
        cost += INTERVAL * (angle**2 + speed**2 + 0.05 * torque**2)
    return cost, (angle, speed)


# CasADi: the random parameters go under "xi". The nominal pendulum must end at rest.
u, xi = ca.SX.sym("u", STEPS), ca.SX.sym("xi", 3)
cost, _ = simulate(ca.vertsplit(u), ca.vertsplit(xi), ca.sin)
nominal_cost, end = simulate(ca.vertsplit(u), NOMINAL, ca.sin)
bounds = {"lbx": -LIMIT, "ubx": LIMIT, "lbg": 0, "ubg": 0}

nlp = {"x": u, "xi": xi, "f": cost, "g": ca.vertcat(*end)}
solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"distribution": UNCERTAIN, "tol": 1e-3})
stochastic = solver(**bounds)["x"].full().ravel()
assert solver.stats()["success"]

nlp = {"x": u, "f": nominal_cost, "g": ca.vertcat(*end)}
nominal = sqpbackend.nlpsol("N", "stosqp", nlp, {"print_level": 0})(**bounds)["x"].full().ravel()

# Pyomo: mutable Params are declared random. Named Expressions keep the recursion small.
m = pyo.ConcreteModel()
m.u = pyo.Var(range(STEPS), bounds=(-LIMIT, LIMIT), initialize=0)
m.uncertain = pyo.Param(range(3), mutable=True, initialize=dict(enumerate(NOMINAL)))
m.states = pyo.Expression(pyo.Any)


def named(expression):
    return m.states.add(len(m.states), expression)


m.cost = pyo.Objective(expr=simulate(m.u.values(), m.uncertain.values(), pyo.sin, named)[0])
m.at_rest = pyo.ConstraintList()
for state in simulate(m.u.values(), NOMINAL, pyo.sin, named)[1]:
    m.at_rest.add(state == 0)
sqpbackend.declare_random(m.uncertain, UNCERTAIN)
pyo.assert_optimal_termination(pyo.SolverFactory("stosqp").solve(m, options={"tol": 1e-3}))
difference = np.abs([torque.value for torque in m.u.values()] - stochastic).max()

print("\nExpected cost, each on 1,000,000 fresh draws:")
costs = {}
for name, torques in ("stochastic", stochastic), ("nominal", nominal):
    costs[name] = solver.estimate(torques, samples=1_000_000)
    print(
        f"  {name:10} solution  {costs[name].value:.4f}, standard error {costs[name].std_error:.4f}"
    )
print(f"Pyomo's torques differ from CasADi's by at most {difference:.1e}.")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for name, torques in ("stochastic", stochastic), ("nominal", nominal):
    left.stairs(torques, INTERVAL * np.arange(STEPS + 1), baseline=None, linewidth=2, label=name)
left.set(title="Torque for an uncertain pendulum", xlabel="time (s)", ylabel="torque (N m)")
left.legend(fontsize="small")
saving = 1 - costs["stochastic"].value / costs["nominal"].value
report.plot_costs(costs, middle).set(title=f"Expected cost is {saving:.0%} lower", xlabel="cost")
report.plot_convergence(solver, right).set(title="Convergence to the tolerance")
for axes in figure.axes:
    axes.spines[["top", "right"]].set_visible(False)
figure.savefig("pendulum.png", dpi=100)
print("Wrote pendulum.png")
