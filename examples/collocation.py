"""Run a batch reactor, A -> B -> C, before the prices of B and C are known.

B sells for more on average, but its price is volatile. A risk-averse owner therefore runs the
reactor hotter than the nominal model says, and turns some of B into C.
"""

import matplotlib.pyplot as plt
import pyomo.environ as pyo
from pyomo import dae
from scipy import stats

import sqpbackend

PRICE, DEVIATION = {"B": 10.0, "C": 6.0}, {"B": 4.0, "C": 0.5}
RISK_AVERSION, ELEMENTS = 0.5, 15

m = pyo.ConcreteModel()
m.t = dae.ContinuousSet(bounds=(0, 1))
m.SPECIES = pyo.Set(initialize=["A", "B", "C"])
m.amount = pyo.Var(m.SPECIES, m.t, initialize=0.3)
m.change = dae.DerivativeVar(m.amount, wrt=m.t)
m.heat = pyo.Var(m.t, bounds=(0, 5), initialize=1)
m.price = pyo.Param(list(PRICE), mutable=True, initialize=PRICE)
for species in m.SPECIES:
    m.amount[species, 0].fix(1 if species == "A" else 0)


@m.Constraint(m.SPECIES, m.t)
def balance(m, species, t):
    if t == 0:
        return pyo.Constraint.Skip
    first, second = 2 * m.heat[t] * m.amount["A", t], 0.3 * m.heat[t] ** 2 * m.amount["B", t]
    return m.change[species, t] == {"A": -first, "B": first - second, "C": second}[species]


collocation = pyo.TransformationFactory("dae.collocation")
collocation.apply_to(m, nfe=ELEMENTS, ncp=3, scheme="LAGRANGE-RADAU")
collocation.reduce_collocation_points(m, var=m.heat, ncp=1, contset=m.t)  # constant on an element
edges = m.t.get_finite_elements()
m.energy = pyo.Expression(expr=sum(m.heat[t] ** 2 for t in edges[1:]) / ELEMENTS)
m.profit = pyo.Expression(expr=sum(m.price[s] * m.amount[s, 1] for s in PRICE) - 0.05 * m.energy)
m.utility = pyo.Objective(expr=-pyo.exp(-RISK_AVERSION * (m.profit - 6)), sense=pyo.maximize)

solver = pyo.SolverFactory("stosqp")
nominal = m.clone()
pyo.assert_optimal_termination(solver.solve(nominal))
sqpbackend.declare_random(m.price, {s: stats.norm(PRICE[s], DEVIATION[s]) for s in PRICE})
pyo.assert_optimal_termination(solver.solve(m, options={"tol": 5e-3}))
comparison = solver.compare(m, nominal)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
times = list(m.t)
for name, model, colour in ("stochastic", m, "C0"), ("nominal", nominal, "C1"):
    made = ", ".join(f"{model.amount[s, 1].value:.3f} of {s}" for s in PRICE)
    print(f"{name:10}  makes {made}, for a mean profit of {pyo.value(model.profit):.2f}")
    heats = [model.heat[t].value for t in edges[1:]]
    left.stairs(heats, edges, baseline=None, color=colour, linewidth=1.5, label=name)
    for species, style in ("B", "-"), ("C", "--"):
        amounts = [model.amount[species, t].value for t in times]
        right.plot(times, amounts, style, color=colour, label=f"{species}, {name}")
print(f"Expected utility {comparison.first.value:.3f} against {comparison.second.value:.3f},")
print(f"a gain of {comparison.advantage:.3f}, standard error {comparison.std_error:.3f}")

left.set(title="Heating", xlabel="time", ylim=(0, None))
right.set(title="Products", xlabel="time", ylim=(0, 0.95))
left.legend(fontsize="small")
right.legend(fontsize="small", ncols=2, loc="upper left")
figure.savefig("collocation.png", dpi=100)
print("Wrote collocation.png")
