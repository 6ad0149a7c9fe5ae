"""Section 5 of Na, Anitescu and Kolar: the adaptive method against the local scheme."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.papers.campaign import Campaign, Key
from benchmarks.papers.lockstep import local_scheme
from benchmarks.papers.lockstep.audit import print_audit
from benchmarks.papers.lockstep.runs import run_together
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
TARGET, SHORT_STEP, DIVERGED = 1e-5, 1e-6, 1e20  # the first two are the paper's rule for ending
NEAR = 1e-3  # a short step also ends runs that are stuck far away, so success is judged by this
_PLOTTED_STEPS = 150


class Outcome(NamedTuple):
    residual: float  # the true KKT residual at the end
    iterations: int
    samples: float = math.nan
    step_sizes: Sequence[float] = ()


Groups = Mapping[tuple[str, float], Sequence[Outcome]]  # by method and variance


def run(campaign: Campaign) -> None:
    names = list(PROBLEMS) if campaign.full else list(PROBLEMS)[1::3]
    seeds, budget = range(5 if campaign.full else 1), campaign.iterations(100_000, 400)
    print(f"Problems: {', '.join(names)}. Seeds: {len(seeds)}. Iterations: at most {budget:,}.")

    def grouped(outcomes: Mapping[Key, Outcome]) -> Groups:
        groups: dict[tuple[str, float], list[Outcome]] = {}
        for (label, variance, *_), outcome in outcomes.items():
            groups.setdefault((label, variance), []).append(outcome)
        return groups

    by_constant = {}
    for constant in CONSTANTS:
        variances = VARIANCES if campaign.full or constant == 1 else (1e-2,)
        keys = itertools.product(ADAPTIVE, variances, names, seeds)
        by_constant[constant] = grouped(campaign.map(plugin_run, keys, budget, constant))
    if campaign.full:
        local = _local_runs_in_lockstep(campaign, names, len(seeds), budget)
    else:
        local = campaign.map(plugin_run, itertools.product(LOCAL, VARIANCES, names, seeds), budget)
    groups = {**by_constant[1], **grouped(local)}

    print(f"\nMedian final KKT residual (runs that end under {NEAR:g}), by variance:")
    print_table(
        ["method", *(f"{variance:g}" for variance in VARIANCES)],
        ([label, *(_cell(groups[label, v]) for v in VARIANCES)] for label in ADAPTIVE | LOCAL),
    )
    print("The same, then median samples, by constant C:")
    print_table(
        ["method", "variance", *(f"C = {constant}" for constant in CONSTANTS)],
        (
            [*key, *(_cell(each[key], samples=True) for each in by_constant.values())]
            for key in by_constant[CONSTANTS[-1]]
        ),
    )
    _plot_residuals(groups, campaign.figures / "active_set_residuals.png")
    _plot_step_sizes(groups, campaign.figures / "active_set_step_sizes.png")


def plugin_run(
    label: str, variance: float, name: str, seed: int, budget: int, constant: float = 1
) -> Outcome:
    testbed, noise = _testbed(name), GaussianNoise.correlated(variance)
    settings: dict[str, Any] = {"published": True, "batch_constant": constant}
    method = testbed.algorithm("active_set", settings | (ADAPTIVE | LOCAL)[label], noise, seed)
    assert isinstance(method, ActiveSet)
    residual, step_sizes, measured = math.inf, [], None
    # The local scheme ends where its system has no solution.
    with contextlib.suppress(Stop), np.errstate(all="ignore"):
        for state in itertools.islice(states(method), budget + 1):
            step_sizes.append(state.step_size)
            if state.point.x is not measured:
                measured = state.point.x
                truth = Estimate(0.0, testbed.true_gradient(measured), 1)
                point = method.form.point(measured, state.point.multipliers, truth)
                residual = point.kkt_residual()
            if not TARGET < residual < DIVERGED or state.trial_length <= SHORT_STEP:
                break
    samples = float(method.oracle.samples)
    return Outcome(_capped(residual), len(step_sizes) - 1, samples, step_sizes[:_PLOTTED_STEPS])


def lockstep_runs(name: str, seeds: int, budget: int) -> dict[Key, Outcome]:
    """Every run of the local scheme on one problem, keyed as for `plugin_run`."""
    problem, keys = (
        PROBLEMS[name](),
        list(itertools.product(LOCAL, VARIANCES, [name], range(seeds))),
    )
    starts = [
        {**LOCAL[label], "x": problem.arguments["x0"], "deviation": math.sqrt(variance)}
        for label, variance, *_ in keys
    ]
    iteration = local_scheme.iteration(problem, TARGET, SHORT_STEP, DIVERGED)
    ends = run_together(iteration, starts, [seed for *_, seed in keys], budget)
    return {
        key: Outcome(_capped(end["residual"].item()), int(end["count"].item()))
        for key, end in zip(keys, ends, strict=True)
    }


def _local_runs_in_lockstep(
    campaign: Campaign, names: Sequence[str], seeds: int, budget: int
) -> dict[Key, Outcome]:
    """The plugin repeats one run of each step size, going through the problems and variances."""
    batches = campaign.map(lockstep_runs, zip(names), seeds, budget)
    outcomes = {key: outcome for batch in batches.values() for key, outcome in batch.items()}
    sample = zip(
        LOCAL, itertools.cycle(VARIANCES), itertools.cycle(names[::3]), itertools.repeat(0)
    )
    print_audit(campaign.map(plugin_run, sample, budget), outcomes)
    return outcomes


@cache
def _testbed(name: str) -> Testbed:
    return Testbed(PROBLEMS[name]())


def _capped(residual: float) -> float:
    return residual if residual < DIVERGED else DIVERGED


def _cell(group: Sequence[Outcome], samples: bool = False) -> str:
    residuals = np.array([run.residual for run in group])
    text = f"{np.median(residuals):.1e} ({np.sum(residuals <= NEAR)}/{len(group)})"
    return f"{text}, {np.median([run.samples for run in group]):.0e}" if samples else text


def _plot_residuals(groups: Groups, path: Path) -> None:
    figure, panels = plt.subplots(2, 4, figsize=(10, 5), sharey=True, layout="constrained")
    for panel, label in zip(panels.flat, ADAPTIVE | LOCAL, strict=True):
        levels = ([run.residual for run in groups[label, variance]] for variance in VARIANCES)
        residuals = [np.log10(np.clip(level, 1e-8, 1e4)) for level in levels]
        panel.boxplot(residuals, tick_labels=[f"{variance:g}" for variance in VARIANCES])
        panel.set_title(label, fontsize=10)
        panel.tick_params(labelsize=8)
    figure.supxlabel("noise variance")
    figure.supylabel("log10 of the final KKT residual, cut to [-8, 4]")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def _plot_step_sizes(groups: Groups, path: Path) -> None:
    """Of five runs that succeed, spread over the problems."""
    figure, panels = plt.subplots(2, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for row, label in zip(panels, ADAPTIVE, strict=True):
        for panel, variance in zip(row, (VARIANCES[0], VARIANCES[-1]), strict=True):
            solved = [run for run in groups[label, variance] if run.residual <= NEAR]
            for outcome in solved[:: max(len(solved) // 5, 1)][:5]:
                panel.semilogy(outcome.step_sizes, linewidth=0.8)
            panel.axhline(1, color="black", linestyle="--", linewidth=0.8)
            panel.set_title(f"{label}, variance {variance:g}", fontsize=10)
    figure.supxlabel("iteration")
    figure.supylabel("step size")
    figure.savefig(path, dpi=90)
    plt.close(figure)
