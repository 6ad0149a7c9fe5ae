"""Curtis, Robinson and Zhou (2021), section 4: inexact against exact solves at equal cost."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from matplotlib import pyplot as plt
from scipy import stats

from benchmarks.tables import print_table
from models.harness import Testbed, states
from models.pde_control import neumann_control, poisson_control
from models.reference import ReferenceProblem
from models.scalable import elec, lukvle1
from sqpbackend.arrays import largest
from sqpbackend.linalg.projection import Projector
from sqpbackend.status import Stop

NOISES = (1e-4, 1e-2, 1e-1)
FEASIBLE, STATIONARY = 1e-6, 1e-2
VARIANTS = ("inexact", "exact")
CONTROL_SETTINGS = {
    "kappa": 1e-4,
    "tau": 1e-4,
    "eta": 0.5,
    "gradient_lipschitz": 1,
    "jacobian_lipschitz": 0,
}


class Measure(NamedTuple):
    feasibility: float
    stationarity: float
    minres: int
    steps: int

    @property
    def reached(self) -> bool:
        return self.feasibility <= FEASIBLE and self.stationarity <= STATIONARY


@dataclass(frozen=True)
class Case:
    noisy: Testbed
    truth: Testbed
    settings: Mapping[str, Any]

    def measures(self, exact: bool, seed: int) -> Iterator[Measure]:
        settings = {"published": True, "exact": exact, **self.settings}
        try:
            for state in states(self.noisy.algorithm("sisqo", settings, seed=seed)):
                point = state.point
                slope = Projector(point.jacobian).project(self.truth.true_gradient(point.z))
                yield Measure(
                    largest(point.c), largest(slope), state.minres_iterations, state.steps
                )
        except Stop:
            return

    def compare(self, seed: int, most_steps: int) -> tuple[Measure, Measure]:
        """Section 4.4: the exact variant gets as many MINRES iterations as the inexact one took."""
        seen = []
        for found in itertools.islice(self.measures(False, seed), most_steps + 1):
            seen.append(found)
            if found.reached:
                break
        budget = seen[-1].minres
        rival = list(itertools.takewhile(lambda m: m.minres <= budget, self.measures(True, seed)))
        return _best(seen), _best(rival)


def _best(seen: list[Measure]) -> Measure:
    """The most stationary feasible step, or else the most feasible, with the run's cost."""
    best = min(seen[1:] or seen, key=lambda m: (max(m.feasibility, FEASIBLE), m.stationarity))
    return best._replace(minres=seen[-1].minres, steps=seen[-1].steps)


def run(full: bool, most: int, libsvm: Path | None, figures: Path) -> None:
    _control_problems(
        32 if full else 12, 10 if full else 3, min(1000 if full else 150, most), figures
    )
    problems = {"ELEC": elec(200 if full else 25), "LUKVLE1": lukvle1(1000 if full else 100)}
    _nonlinear_problems(problems, 5 if full else 2, min(20_000 if full else 600, most), figures)


def _control_problems(grid: int, runs: int, most_steps: int, figures: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    makers = {"Poisson (Table 1)": poisson_control, "Neumann (Table 2)": neumann_control}
    for axis, (title, make) in zip(axes, makers.items(), strict=True):
        rows = []
        for noise in NOISES:
            bed = Testbed(make(grid, noise))
            case = Case(bed, bed, CONTROL_SETTINGS)
            pairs = [case.compare(seed, most_steps) for seed in range(runs)]
            rows += _rows(noise, pairs)
            if noise == NOISES[1]:
                _plot_progress(axis, case, pairs[0][0].minres)
        print(f"{title}, {grid} by {grid} grid, means of {runs} runs")
        print_table(HEADING, rows)
        axis.set(title=f"{title}, noise {NOISES[1]:g}", xlabel="MINRES iterations")
    axes[0].set_ylabel("feasibility error")
    axes[0].legend()
    figure.savefig(figures / "sisqo_control.png", dpi=100)
    plt.close(figure)


def _plot_progress(axis: Any, case: Case, budget: int) -> None:
    for variant in VARIANTS:
        measures = case.measures(variant == "exact", 0)
        seen = list(itertools.takewhile(lambda m: m.minres <= budget, measures))
        axis.semilogy([m.minres for m in seen], [m.feasibility for m in seen], ".-", label=variant)
    axis.axhline(FEASIBLE, color="grey", linestyle=":")


def _nonlinear_problems(
    problems: Mapping[str, ReferenceProblem], runs: int, most_steps: int, figures: Path
) -> None:
    pooled: dict[float, list[tuple[Measure, Measure]]] = {noise: [] for noise in NOISES}
    for name, problem in problems.items():
        truth, rows = Testbed(problem), []
        for noise in NOISES:
            case = Case(Testbed(_with_noise(problem, noise)), truth, {})
            pairs = [case.compare(seed, most_steps) for seed in range(runs)]
            pooled[noise] += pairs
            rows += _rows(noise, pairs)
        print(f"{name}, {truth.problem.n} variables, means of {runs} runs")
        print_table(HEADING, rows)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for axis, error in zip(axes, ("feasibility", "stationarity"), strict=True):
        for side, variant in enumerate(VARIANTS):
            errors = [[getattr(pair[side], error) for pair in pooled[noise]] for noise in NOISES]
            places = np.repeat(np.arange(len(NOISES)) + 0.2 * side - 0.1, len(errors[0]))
            axis.semilogy(places, np.ravel(errors), "o", alpha=0.6, label=variant)
        axis.set_xticks(range(len(NOISES)), [f"{noise:g}" for noise in NOISES])
        axis.set(xlabel="noise", ylabel=f"{error} error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(figures / "sisqo_nonlinear.png", dpi=100)
    plt.close(figure)


def _with_noise(problem: ReferenceProblem, noise: float) -> ReferenceProblem:
    """Noise as part of the model, so that it cancels from the differences that estimate L."""
    x = problem.nlp["x"]
    xi = type(x).sym("xi", x.numel())
    nlp = {**problem.nlp, "xi": xi, "f": problem.nlp["f"] + ca.dot(xi, x)}
    return replace(problem, nlp=nlp, distribution=stats.norm(0, noise / math.sqrt(x.numel())))


HEADING = ["noise", "variant", "feasibility", "stationarity", "MINRES", "steps", "reached both"]


def _rows(noise: float, pairs: list[tuple[Measure, Measure]]) -> Iterator[list[object]]:
    for variant, found in zip(VARIANTS, zip(*pairs, strict=True), strict=True):
        feasibility, stationarity, minres, steps = np.mean(found, axis=0)
        reached = f"{sum(m.reached for m in found)} of {len(found)}"
        errors = f"{feasibility:.1e}", f"{stationarity:.1e}"
        yield [noise, variant, *errors, round(minres), steps, reached]
