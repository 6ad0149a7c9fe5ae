"""Section 5 of Fang, Na, Mahoney and Kolar: Figure 1, Table 1 and Figure 2. Then iteration cost."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.tables import print_table
from models.equality import PROBLEMS
from models.harness import Testbed, states
from models.libsvm import read_libsvm
from models.noise import GaussianNoise
from sqpbackend.algorithms import Algorithm
from sqpbackend.arrays import Array
from sqpbackend.errors import ModelError
from sqpbackend.status import Stop

BETAS = {
    "0.5": {"beta": 0.5},
    "1": {"beta": 1.0},
    "k^-0.6": {"beta": 1.0, "beta_decay": 0.6},
    "k^-0.8": {"beta": 1.0, "beta_decay": 0.8},
}
HESSIANS = ("identity", "sr1", "estimated", "averaged")
VARIANCES = (1e-8, 1e-4, 1e-2, 1e-1)
TARGET = 1e-4
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7")


@dataclass(frozen=True)
class Plan:
    problems: Sequence[str]
    iterations: int
    tables: int | None  # how many, smallest file first
    epochs: int
    runs: int
    check_interval: int  # iterations between looks at the true residual


FULL = Plan(tuple(PROBLEMS), 100_000, None, 20, 5, 1)
QUICK = Plan(("maratos", "hs40", "hs78"), 1000, 3, 2, 1, 20)


def run(full: bool, most: int, libsvm: Path | None, figures: Path) -> None:
    plan = FULL if full else QUICK
    noisy_problems(replace(plan, iterations=min(plan.iterations, most)), figures)
    if libsvm is None:
        print("Logistic regression is skipped: no --libsvm folder was given.")
    else:
        logistic_regression(plan, most, libsvm, figures)


def trial(bed: Testbed, algorithm: Algorithm, budget: int, interval: int) -> tuple[float, Array]:
    """The true KKT residual at the end, and the percentage of steps in each case of (12)."""
    cases, residual = np.zeros(4), math.inf
    try:
        for state in states(algorithm):
            cases[state.case] += 1
            if state.iteration % interval and state.iteration < budget:
                continue
            point = state.point
            slope = point.projector.project(bed.true_gradient(point.z))
            residual = math.hypot(np.linalg.norm(slope), point.feasibility)
            if residual <= TARGET or state.iteration >= budget:
                break
    except Stop as stop:
        print(f"A run ended early with {stop.status.value}; its last residual counts.")
    return residual, 100 * cases[1:] / max(cases[1:].sum(), 1)


def noisy_problems(plan: Plan, figures: Path) -> None:
    beds = [Testbed(PROBLEMS[name]()) for name in plan.problems]
    # Each evaluation has noise of its own here, which would swamp a difference of gradients.
    constants = [bed.algorithm("tr_stosqp", {"published": True}).start().lipschitz for bed in beds]
    residuals, shares = {}, {}
    for key in itertools.product(BETAS, HESSIANS, VARIANCES):
        beta, hessian, variance = key
        outcomes = []
        for bed, (of_gradient, of_jacobian) in zip(beds, constants, strict=True):
            options = {"published": True, "hessian": hessian, **BETAS[beta]}
            options |= {"gradient_lipschitz": of_gradient, "jacobian_lipschitz": of_jacobian}
            for seed in range(plan.runs):
                noise = GaussianNoise.correlated(variance)
                algorithm = bed.algorithm("tr_stosqp", options, noise, seed)
                outcomes.append(trial(bed, algorithm, plan.iterations, plan.check_interval))
        residuals[key] = _run_means(outcomes, plan.runs)
        shares[key] = np.mean([cases for _, cases in outcomes], axis=0)

    heading = ["beta", "Hessian", *(f"variance {variance:g}" for variance in VARIANCES)]
    setups = list(itertools.product(BETAS, HESSIANS))
    print(f"Median KKT residual of {', '.join(plan.problems)}; {plan.iterations:,} iterations:")
    medians = {key: f"{np.median(values):.1e}" for key, values in residuals.items()}
    print_table(heading, ([*s, *(medians[(*s, v)] for v in VARIANCES)] for s in setups))
    print("Percentage of iterations in case 1 / 2 / 3 of the radius:")
    texts = {key: " / ".join(f"{share:.1f}" for share in cases) for key, cases in shares.items()}
    print_table(heading, ([*s, *(texts[(*s, v)] for v in VARIANCES)] for s in setups))

    figure, panels = plt.subplots(2, 2, figsize=(9, 6), sharey=True, layout="constrained")
    for panel, beta in zip(panels.flat, BETAS, strict=True):
        _boxes(panel, {f"{v:g}": [residuals[beta, h, v] for h in HESSIANS] for v in VARIANCES})
        panel.set(title=f"beta = {beta}", xlabel="noise variance")
    _save(figure, figures / "tr_stosqp_noise.png")


def logistic_regression(plan: Plan, most: int, folder: Path, figures: Path) -> None:
    paths = sorted(folder.glob("*.txt"), key=lambda path: path.stat().st_size)[: plan.tables]
    if not paths:
        raise ModelError(f"{folder} holds no .txt tables. See models/libsvm.py for their layout.")
    tables = [(Testbed(problem), len(problem.distribution)) for problem in map(read_libsvm, paths)]
    residuals = {}
    for beta, hessian in itertools.product(BETAS, HESSIANS):
        options = {"published": True, "hessian": hessian, **BETAS[beta]}
        outcomes = [
            trial(
                bed,
                bed.algorithm("tr_stosqp", options, seed=seed),
                min(plan.epochs * rows, most),
                plan.check_interval,
            )
            for bed, rows in tables
            for seed in range(plan.runs)
        ]
        residuals[beta, hessian] = _run_means(outcomes, plan.runs)
    print(f"Median KKT residual of {', '.join(path.stem for path in paths)}; {plan.epochs} epochs:")
    print_table(
        ["beta", *HESSIANS],
        ([beta, *(f"{np.median(residuals[beta, h]):.1e}" for h in HESSIANS)] for beta in BETAS),
    )
    figure, panel = plt.subplots(figsize=(7, 3.8), layout="constrained")
    _boxes(panel, {beta: [residuals[beta, h] for h in HESSIANS] for beta in BETAS})
    panel.set(xlabel="beta")
    _save(figure, figures / "tr_stosqp_logistic.png")


def _run_means(outcomes: Sequence[tuple[float, Array]], runs: int) -> Array:
    """One residual per problem."""
    return np.reshape([residual for residual, _ in outcomes], (-1, runs)).mean(axis=1)


def _boxes(panel: Any, groups: Mapping[str, Sequence[Array]]) -> None:
    """A group of boxes per label, with one box per Hessian model."""
    for place, (hessian, colour) in enumerate(zip(HESSIANS, _COLOURS, strict=True)):
        panel.boxplot(
            [group[place] for group in groups.values()],
            positions=np.arange(len(groups)) + 0.2 * place - 0.3,
            widths=0.16,
            whis=(0, 100),
            patch_artist=True,
            boxprops={"facecolor": colour},
            medianprops={"color": "black"},
            label=hessian,
        )
    panel.set_xticks(range(len(groups)), list(groups))
    panel.set(yscale="log", ylabel="KKT residual")


def _save(figure: Any, path: Path) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)
    plt.close(figure)
