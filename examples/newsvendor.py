"""A baker fills one oven before the day's demand is known, and throws away what is not sold.

The value of the stochastic solution is the gain over baking for the mean demand.
"""

import matplotlib.pyplot as plt
import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import sqpbackend
from sqpbackend import report

OVEN = 230  # items a day
goods = pd.DataFrame(
    {"price": [3.0, 4.0, 6.0], "cost": [0.5, 1.0, 4.5], "mean": [100, 60, 80], "shape": [9, 4, 3]},
    index=["bread", "buns", "cakes"],
)
demand = {
    row.Index: stats.gamma(row.shape, scale=row.mean / row.shape) for row in goods.itertuples()
}

m = pyo.ConcreteModel()
m.GOODS = pyo.Set(initialize=list(goods.index))
m.demand = pyo.Param(m.GOODS, mutable=True, initialize=goods["mean"].to_dict())
m.bake = pyo.Var(m.GOODS, bounds=(0, None), initialize=50)
m.oven = pyo.Constraint(expr=sum(m.bake.values()) <= OVEN)
m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


@m.Expression(m.GOODS)
def sold(m, good):
    return pyo.Expr_if(m.bake[good] <= m.demand[good], m.bake[good], m.demand[good])


m.profit = pyo.Objective(
    expr=sum(goods.price[g] * m.sold[g] - goods.cost[g] * m.bake[g] for g in m.GOODS),
    sense=pyo.maximize,
)
sqpbackend.declare_random(m.demand, demand)
solver = pyo.SolverFactory("stosqp")
pyo.assert_optimal_termination(solver.solve(m, options={"tol": 5e-3}))

value = solver.value_of_stochastic_solution(m)
plans = pd.DataFrame(
    [(value.first.x[bake], value.second.x[bake]) for bake in m.bake.values()],
    index=goods.index,
    columns=value.labels,
)
print(plans.round(1))
print(value)
print(f"Room for one more item in the oven is worth {m.dual[m.oven]:.2f}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
plans.plot.bar(ax=left, rot=0, title="Items baked")
report.plot_costs(value, right).set(title="Profit", xlabel="profit of one day")
figure.savefig("newsvendor.png", dpi=100)
print("Wrote newsvendor.png")
