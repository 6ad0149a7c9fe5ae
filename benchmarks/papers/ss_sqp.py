"""Section 4 of Berahas, Xie and Zhou: performance profiles over value and gradient noise.

The rival, AS-SQP, is played by `sisqo`'s exact variant with H = I. Both are judged on the true
gradient.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import pyplot as plt

from benchmarks.papers.campaign import Campaign
from benchmarks.tables import print_table
from models import equality, scalable
from models.harness import Testbed, states
from models.noise import GaussianNoise
from sqpbackend.arrays import Array, largest
from sqpbackend.linalg.projection import Projector
from sqpbackend.status import Stop

PROBLEMS = {
    **equality.DISTINCT,
    "elec": partial(scalable.elec, 6),
    "lukvle1": partial(scalable.lukvle1, 10),
}
LEVELS = (0.0, 1e-4, 1e-2, 1e-1)
RIVAL = "AS-SQP"
PROFILE_TOLERANCE = 1e-3
METRICS = ("infeasibility", "KKT")


@dataclass(frozen=True)
class Run:
    errors: Array  # for each iterate, the two METRICS
    calls: int  # of the oracles, in each iteration
    converged: bool
    merit_parameter: float  # the last


Runs = Mapping[str, list[Run]]  # by method, in one order of problems and seeds


def run(campaign: Campaign) -> None:
    budget, seeds = campaign.iterations(1000, 300), 5 if campaign.full else 2
    print(f"{len(PROBLEMS)} problems, {seeds} seeds, at most {budget:,} iterations.")
    keys = [
        (level, name, seed)
        for level, name in itertools.product(LEVELS, PROBLEMS)
        for seed in range(seeds if level else 1)
    ]
    results: dict[float, dict[str, list[Run]]] = {level: {} for level in LEVELS}
    for (level, *_), rivals in campaign.map(compare, keys, budget).items():
        for label, each in rivals.items():
            results[level].setdefault(label, []).append(each)
    print_table(
        ["gradient noise", "method", "converged", "median best KKT", "median best infeasibility"]
        + [f"{metric} {what}" for metric in METRICS for what in ("solved", "first", "least work")],
        (row for level, runs in results.items() for row in _summary(level, runs)),
    )
    _print_merit_parameters(results)
    exact = {
        level: {name: runs[name] for name in (RIVAL, _label(0.0))}
        for level, runs in results.items()
    }
    _plot(exact, campaign.figures / "ss_sqp_exact_values.png")
    noisy = {
        level: {name: each for name, each in results[level].items() if name != _label(0.0)}
        for level in LEVELS[1:]
    }
    _plot(noisy, campaign.figures / "ss_sqp_noisy_values.png")


def _label(value_noise: float) -> str:
    return f"SS-SQP, eps_f = {value_noise:g}"


def compare(level: float, problem: str, seed: int, budget: int) -> dict[str, Run]:
    """One run of the rival, and one of SS-SQP for each value noise."""
    testbed, runs = Testbed(PROBLEMS[problem]()), {}
    methods = {RIVAL: ("sisqo", _rival_settings(testbed), 0.0)}
    for eps_f in LEVELS if level else (0.0,):
        methods[_label(eps_f)] = "ss_sqp", {"published": True, "eps_f": eps_f}, eps_f
    for label, (name, settings, eps_f) in methods.items():
        noise = GaussianNoise.isotropic(level, testbed.problem.n, eps_f)
        runs[label] = _follow(testbed, name, settings, noise, seed, budget)
    return runs


def _rival_settings(testbed: Testbed) -> dict[str, Any]:
    """Section 4.2, with Lipschitz constants from differences near the start."""
    x, jacobian, gradient = testbed.problem.x0, testbed.problem.jacobian, testbed.true_gradient
    moves = np.random.default_rng(0).standard_normal((10, x.size))
    moves *= 1e-4 / np.linalg.norm(moves, axis=1, keepdims=True)
    first, second = (
        max(float(np.linalg.norm(function(x + move) - function(x), 2)) for move in moves) / 1e-4
        for function in (gradient, jacobian)
    )
    return {
        "published": True,
        "exact": True,
        "hessian": "identity",
        "normal_tolerance": 1e-10,
        "gradient_lipschitz": first,
        "jacobian_lipschitz": second,
    }


def _follow(
    testbed: Testbed,
    name: str,
    settings: dict[str, Any],
    noise: GaussianNoise,
    seed: int,
    budget: int,
) -> Run:
    """Until the budget ends, the test of section 4.3 passes, or the method gives up."""
    algorithm, problem = testbed.algorithm(name, settings, noise, seed), testbed.problem
    errors, converged, merit_parameter = [], False, math.nan
    try:
        for state in itertools.islice(states(algorithm), budget + 1):
            x = algorithm.report(state).x
            violation = largest(problem.constraints(x))
            residual = largest(Projector(problem.jacobian(x)).project(testbed.true_gradient(x)))
            if not violation + residual < 1e20:
                break
            errors.append((violation, max(violation, residual)))
            merit_parameter = getattr(state, "merit_parameter", math.nan)
            if converged := violation <= 1e-6 and residual <= 1e-4:
                break
    except Stop:
        pass
    return Run(np.array(errors), 3 if name == "ss_sqp" else 1, converged, merit_parameter)


def _ratios(runs: Runs, metric: int, work: bool) -> Array:
    """Cost over the least cost, by method and instance; infinite where the test is never met."""
    columns = []
    for rivals in zip(*runs.values(), strict=True):
        first = rivals[0].errors[0, metric]
        best = min(each.errors[:, metric].min() for each in rivals)
        goal = best + PROFILE_TOLERANCE * (first - best)
        costs = np.full(len(rivals), np.inf)
        for index, each in enumerate(rivals):
            met = np.flatnonzero(each.errors[:, metric] <= goal)
            if met.size:
                costs[index] = max(met[0] * (each.calls if work else 1), 1)
        columns.append(costs / costs.min())
    return np.array(columns).T


def _summary(level: float, runs: Runs) -> Iterator[list[object]]:
    """Shares of instances, with all the methods of one gradient noise competing."""
    ratios = [[_ratios(runs, metric, work) for work in (False, True)] for metric in (0, 1)]
    for index, (label, instances) in enumerate(runs.items()):
        violation, kkt = np.median([each.errors.min(axis=0) for each in instances], axis=0)
        shares = [
            f"{share.mean():.0%}"
            for steps, work in ratios
            for share in (np.isfinite(steps[index]), steps[index] == 1, work[index] == 1)
        ]
        converged = f"{np.mean([each.converged for each in instances]):.0%}"
        yield [level, label, converged, kkt, violation, *shares]


def _print_merit_parameters(results: Mapping[float, Runs]) -> None:
    rows = []
    for level, runs in results.items():
        last = np.array([r.merit_parameter for name in runs if name != RIVAL for r in runs[name]])
        rows.append([level, last.min(), f"{np.mean(last < 1e-4):.0%}"])
    print_table(["gradient noise", "least merit parameter", "runs ending below 1e-4"], rows)


def _plot(results: Mapping[float, Runs], path: Path) -> None:
    size = (11, 2.1 * len(results) + 0.6)
    figure, axes = plt.subplots(
        len(results), 4, figsize=size, sharex=True, sharey=True, layout="constrained"
    )
    factors = np.geomspace(1, 256, 200)
    for row, (level, runs) in zip(axes, results.items(), strict=True):
        row[0].set_ylabel(f"eps_g = {level:g}\nshare of instances")
        for axis, (metric, work) in zip(row, itertools.product((0, 1), (False, True)), strict=True):
            for label, ratios in zip(runs, _ratios(runs, metric, work), strict=True):
                shares = (ratios <= factors[:, None]).mean(axis=1)
                axis.plot(factors, shares, "k--" if label == RIVAL else "-", label=label)
            axis.set(xscale="log", ylim=(0, 1.03))
            if level == min(results):
                axis.set_title(f"{METRICS[metric]}, {'work' if work else 'iterations'}")
    figure.supxlabel("cost as a multiple of the best method's", fontsize="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)
    plt.close(figure)
