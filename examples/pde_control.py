"""Heat a square plate so that a spot of uncertain position is warm enough.

The temperature obeys Poisson's equation, with cold edges and a bounded heat source. Falling short
of the target costs more than exceeding it, so the best source covers where the spot may be.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse, stats

import sqpbackend

SIDE, MOST_HEAT = 15, 1.0  # interior grid points along an edge; the bound on the source
CENTRE = stats.norm([0.5, 0.5], [0.12, 0.06])

grid = np.linspace(0, 1, SIDE + 2)[1:-1]
across, up = (axis.ravel() for axis in np.meshgrid(grid, grid))
second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(SIDE, SIDE)) * (SIDE + 1) ** 2
conduction = sparse.csc_matrix(0.01 * sparse.kronsum(second, second))

temperature, source = ca.SX.sym("temperature", SIDE**2), ca.SX.sym("source", SIDE**2)
centre = ca.SX.sym("centre", 2)
target = ca.exp(-((across - centre[0]) ** 2 + (up - centre[1]) ** 2) / (2 * 0.1**2))
shortfall = ca.fmax(target - temperature, 0)
nlp = {
    "x": ca.vertcat(temperature, source),
    "xi": centre,
    "f": 10 * ca.sumsqr(shortfall) + 0.1 * ca.sumsqr(temperature) + 0.01 * ca.sumsqr(source),
    "g": ca.DM(conduction) @ temperature - source,
}
solver = sqpbackend.nlpsol("S", "stosqp", nlp, {"distribution": CENTRE, "print_level": 0})
lower, upper = np.repeat([[-np.inf, 0], [np.inf, MOST_HEAT]], SIDE**2, axis=1)
solver(lbx=lower, ubx=upper, lbg=0, ubg=0)
assert solver.stats()["success"]

comparison = solver.value_of_stochastic_solution(samples=20_000)
print(f"{2 * SIDE**2} variables, solved with {solver.stats()['n_samples']:,} samples.")
print(comparison)

figure, panels = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
points = comparison.first, comparison.second
for axes, name, point in zip(panels[:2], comparison.labels, points, strict=True):
    heating = point.x[SIDE**2 :].reshape(SIDE, SIDE)
    image = axes.pcolormesh(grid, grid, heating, vmin=0, vmax=MOST_HEAT, cmap="inferno")
    axes.set(title=f"Heat source, {name}", aspect="equal")
figure.colorbar(image, ax=panels[:2], shrink=0.8)
sqpbackend.report.plot_costs(comparison, panels[2]).set(title="Cost", xlabel="cost", yscale="log")
figure.savefig("pde_control.png", dpi=100)
print("Wrote pde_control.png")
