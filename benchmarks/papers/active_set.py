"""Section 5 of Na, Anitescu and Kolar: the adaptive method against the local scheme."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.tables import print_table
from models.harness import Testbed, states
from models.inequality import PROBLEMS
from models.noise import GaussianNoise
from sqpbackend.algorithms.active_set import ActiveSet
from sqpbackend.oracle import Estimate
from sqpbackend.status import Stop

VARIANCES = (1e-8, 1e-4, 1e-2, 1e-1, 1.0)
CONSTANTS = (1, 5, 10, 50)
ADAPTIVE = {"AdapNewton": {"fallback": "newton"}, "AdapGD": {"fallback": "gradient"}}
LOCAL = {
    f"NonAdap {label}": {"adaptive": False, "local_step_size": size, "local_step_decay": decay}
    for label, size, decay in (
        *((str(size), size, 0) for size in (0.01, 0.1, 0.5, 1)),
        *((f"t^-{decay}", 1, decay) for decay in (0.6, 0.9)),
    )
}


@dataclass(frozen=True)
class Outcome:
    residual: float  # the true KKT residual at the end
    converged: bool  # by the paper's rule: a small residual or a short step
    samples: float
    step_sizes: list[float]


def solve(
    testbed: Testbed, settings: Mapping[str, Any], variance: float, seed: int, budget: int
) -> Outcome:
    noise = GaussianNoise.correlated(variance)
    method = testbed.algorithm("active_set", {"published": True, **settings}, noise, seed)
    assert isinstance(method, ActiveSet)
    residual, converged, step_sizes, last = math.inf, False, [], None
    try:
        for state in itertools.islice(states(method), budget + 1):
            step_sizes.append(state.step_size)
            x, multipliers = state.point.x, state.point.multipliers
            here = np.append(x, multipliers)
            moved, last = math.inf if last is None else np.linalg.norm(here - last), here
            if not moved:
                continue
            truth = Estimate(0.0, testbed.true_gradient(x), 1)
            residual = method.form.point(x, multipliers, truth).kkt_residual()
            converged = bool(residual <= 1e-5 or moved <= 1e-6)
            if converged or not residual < 1e20:
                break
    except Stop:
        pass  # the local scheme ends where its system has no solution
    residual = residual if residual < 1e20 else 1e20
    return Outcome(residual, converged, float(method.oracle.samples), step_sizes)


def run(full: bool, most: int, libsvm: Path | None, figures: Path) -> None:
    names = list(PROBLEMS) if full else list(PROBLEMS)[1::3]
    testbeds = [Testbed(PROBLEMS[name]()) for name in names]
    seeds, budget = (range(5), 100_000) if full else (range(1), 400)
    budget = min(budget, most)
    print(f"Problems: {', '.join(names)}. Seeds: {len(seeds)}. Iterations: at most {budget}.")

    def runs(settings: Mapping[str, Any], variance: float) -> list[Outcome]:
        with np.errstate(all="ignore"):
            return [
                solve(testbed, settings, variance, seed, budget)
                for testbed, seed in itertools.product(testbeds, seeds)
            ]

    results = {
        label: [runs(settings, variance) for variance in VARIANCES]
        for label, settings in (ADAPTIVE | LOCAL).items()
    }
    print("\nMedian final KKT residual over all runs (runs that converged), by variance:")
    print_table(
        ["method", *(f"{variance:g}" for variance in VARIANCES)],
        ([label, *map(_residual_cell, levels)] for label, levels in results.items()),
    )
    print("Median final KKT residual (runs that converged) and median samples, by constant C:")
    rows = []
    for label, variance in itertools.product(ADAPTIVE, VARIANCES if full else (1e-2,)):
        by_constant = [results[label][VARIANCES.index(variance)]]
        by_constant += [
            runs(ADAPTIVE[label] | {"batch_constant": c}, variance) for c in CONSTANTS[1:]
        ]
        cells = (
            f"{_residual_cell(group)}, {np.median([run.samples for run in group]):.0e}"
            for group in by_constant
        )
        rows.append([label, variance, *cells])
    print_table(["method", "variance", *(f"C = {c}" for c in CONSTANTS)], rows)
    _plot_residuals(results, figures / "active_set_residuals.png")
    _plot_step_sizes(results, figures / "active_set_step_sizes.png")


def _residual_cell(group: Sequence[Outcome]) -> str:
    median = np.median([run.residual for run in group])
    return f"{median:.1e} ({sum(run.converged for run in group)}/{len(group)})"


def _plot_residuals(results: Mapping[str, list[list[Outcome]]], path: Path) -> None:
    figure, panels = plt.subplots(2, 4, figsize=(10, 5), sharey=True, layout="constrained")
    for panel, (label, levels) in zip(panels.flat, results.items(), strict=True):
        residuals = [np.log10([run.residual for run in group]).clip(-8, 4) for group in levels]
        panel.boxplot(residuals, tick_labels=[f"{variance:g}" for variance in VARIANCES])
        panel.set_title(label, fontsize=10)
        panel.tick_params(labelsize=8)
    figure.supxlabel("noise variance")
    figure.supylabel("log10 of the final KKT residual, cut to [-8, 4]")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def _plot_step_sizes(results: Mapping[str, list[list[Outcome]]], path: Path) -> None:
    figure, panels = plt.subplots(2, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for row, label in zip(panels, ADAPTIVE, strict=True):
        for panel, level in zip(row, (0, -1), strict=True):
            for outcome in [run for run in results[label][level] if run.converged][:5]:
                panel.semilogy(outcome.step_sizes[:150], linewidth=0.8)
            panel.axhline(1, color="black", linestyle="--", linewidth=0.8)
            panel.set_title(f"{label}, variance {VARIANCES[level]:g}", fontsize=10)
    figure.supxlabel("iteration")
    figure.supylabel("step size")
    figure.savefig(path, dpi=90)
    plt.close(figure)
