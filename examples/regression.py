"""Least squares with sign constraints on a DataFrame, with standard errors of the coefficients.

The data are 442 diabetes patients and the progress of their disease after a year, from Efron,
Hastie, Johnstone and Tibshirani, "Least Angle Regression", Annals of Statistics (2004), as shipped
with scikit-learn. The coefficient of HDL may not be positive, and the others may not be negative.
"""

import matplotlib.pyplot as plt
import pandas as pd
import pyomo.environ as pyo
from sklearn.datasets import load_diabetes

import sqpbackend

NAMES = {"age": "age", "bmi": "body mass index", "bp": "blood pressure", "s2": "LDL"}
NAMES |= {"s3": "HDL", "s5": "log triglycerides", "s6": "blood sugar"}
SIGNS = dict.fromkeys(NAMES.values(), (0, None)) | {"HDL": (None, 0)}

patients = load_diabetes(as_frame=True, scaled=False).frame
measures = patients[list(NAMES)].rename(columns=NAMES)
table = ((measures - measures.mean()) / measures.std()).assign(progress=patients["target"])

# The model is written for one patient. Columns are matched to the Param's indices by name.
m = pyo.ConcreteModel()
m.MEASURES = pyo.Set(initialize=list(SIGNS))
m.patient = pyo.Param(["progress", *SIGNS], mutable=True)
m.intercept = pyo.Var()
m.slope = pyo.Var(m.MEASURES, bounds=SIGNS)
prediction = m.intercept + sum(m.slope[name] * m.patient[name] for name in m.MEASURES)
m.loss = pyo.Objective(expr=(prediction - m.patient["progress"]) ** 2)
sqpbackend.declare_random(m.patient, table)

solver = pyo.SolverFactory("stosqp")
results = solver.solve(m)
pyo.assert_optimal_termination(results)

# These treat the rows as a random sample of patients, and hold the active bounds fixed.
errors = solver.std_errors(m)
fit = pd.DataFrame(
    [(slope.value, errors[slope]) for slope in m.slope.values()],
    index=list(m.MEASURES),
    columns=["coefficient", "standard error"],
)
print(fit.round(2))
print(f"Root mean square error {results.problem.upper_bound**0.5:.1f} on {len(table)} patients.")

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.axvline(0, color="grey", linewidth=1)
axes.errorbar(fit["coefficient"], fit.index, xerr=1.96 * fit["standard error"], fmt="o", capsize=3)
axes.set(title="Coefficients with 95% intervals", xlabel="progress per standard deviation")
axes.invert_yaxis()
figure.savefig("regression.png", dpi=100)
print("Wrote regression.png")
