"""Section 5 of Fang, Na, Mahoney and Kolar on TR-SQP-STORM, with the published settings."""

import contextlib
import itertools
import math
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

from benchmarks.papers.campaign import Campaign
from benchmarks.tables import print_table
from models import equality
from models.harness import Testbed, states
from models.libsvm import EQUATIONS, constrained_logistic, read_libsvm
from models.noise import GaussianNoise
from models.reference import ReferenceProblem
from models.saddle import saddle
from sqpbackend.arrays import Array
from sqpbackend.linalg.eigen import least_curvature
from sqpbackend.linalg.projection import Projector
from sqpbackend.status import Stop

VARIANCES = (1e-8, 1e-4, 1e-2, 1e-1)
SECOND = "second order"
VARIANTS: dict[str, dict[str, object]] = {
    **{name: {"hessian": name} for name in ("identity", "sr1", "estimated", "averaged")},
    SECOND: {"second_order": True},
}
PROBLEMS = list(equality.DISTINCT)
TARGET = 1e-4
RUNS = 5


def run(campaign: Campaign) -> None:
    runs = RUNS if campaign.full else 1
    _saddle(campaign)
    for start in ("given", "random") if campaign.full else ("given",):
        _equations(campaign, start, runs)
    _logistic(campaign, runs)


def saddle_run(variance: float, variant: str, seed: int, limit: int) -> Array:
    """From a random point within 0.01 of the saddle."""
    radius, turn = np.random.default_rng(0).uniform(size=(seed + 1, 2))[seed]
    offset = 0.01 * math.sqrt(radius) * np.exp(2j * math.pi * turn)
    testbed = Testbed(_starting_at(saddle(), np.array([1 + offset.real, offset.imag])))
    return _trajectory(testbed, variant, variance, seed, limit, True)


def equations_run(
    variance: float, variant: str, name: str, seed: int, start: str, limit: int
) -> tuple[float, int]:
    """The final residual and the number of iterations."""
    path = _trajectory(_equations_testbed(name, start), variant, variance, seed, limit, False)
    return float(path[-1, 0]), len(path) - 1


def logistic_run(table: str | Path, variant: str, seed: int, limit: int) -> Array:
    return _trajectory(_logistic_testbed(table), variant, 0, seed, limit, False)


def _trajectory(
    testbed: Testbed, variant: str, variance: float, seed: int, limit: int, curvature: bool
) -> Array:
    """Rows of the true KKT residual and, with `curvature`, the least reduced eigenvalue."""
    noise = GaussianNoise.correlated(variance) if variance else None
    method = testbed.algorithm(
        "tr_sqp_storm", {"published": True, **VARIANTS[variant]}, noise, seed
    )
    truth = testbed.algorithm("tr_sqp_storm", {}, seed=seed).oracle
    problem, rows, measured = testbed.problem, [], None
    with contextlib.suppress(Stop):
        for state in itertools.islice(states(method), limit + 1):
            x = method.report(state).x
            if x is not measured:
                measured, jacobian, least = x, problem.jacobian(x), math.inf
                slope, multipliers = Projector(jacobian).split(testbed.true_gradient(x))
                residual = math.hypot(*slope, *problem.excess(problem.constraints(x)))
                if curvature or (variant == SECOND and residual <= TARGET):
                    hessian = truth.hessian(x, truth.sampler.whole())
                    hessian = hessian + problem.constraint_hessian(x, multipliers)
                    bend = least_curvature(hessian, jacobian, math.inf)
                    least = bend.curvature if bend else least
            rows.append((residual, least))
            if max(residual, -least) <= TARGET:
                break
    return np.array(rows)


def _starting_at(reference: ReferenceProblem, x0: Array) -> ReferenceProblem:
    return replace(reference, arguments={**reference.arguments, "x0": x0})


@cache
def _equations_testbed(name: str, start: str) -> Testbed:
    reference = equality.PROBLEMS[name]()
    if start == "random":
        rng = np.random.default_rng(PROBLEMS.index(name))
        reference = _starting_at(reference, rng.normal(0, 10, reference.nlp["x"].numel()))
    return Testbed(reference)


@cache
def _logistic_testbed(table: str | Path) -> Testbed:
    reference = read_libsvm(table) if isinstance(table, Path) else _synthetic(table)
    return Testbed(_starting_at(reference, np.zeros(reference.nlp["x"].numel())))


def _synthetic(name: str, rows: int = 60_000, features: int = 15) -> ReferenceProblem:
    rng, labels = np.random.default_rng(0), np.repeat([1.0, -1.0], rows // 2)
    draw = rng.standard_normal if name == "normal" else rng.standard_exponential
    table = draw((rows, features)) + 5.0 * (labels < 0)[:, None]
    matrix, target = rng.standard_normal((EQUATIONS, features)), rng.standard_normal(EQUATIONS)
    return constrained_logistic(labels, table, matrix, target)


def _mean_path(paths: list[Array]) -> Array:
    """A run that has ended keeps its last value."""
    longest = max(map(len, paths))
    return np.mean([np.pad(p, ((0, longest - len(p)), (0, 0)), "edge") for p in paths], axis=0)


def _saddle(campaign: Campaign) -> None:
    limit, escapes, finishes = campaign.iterations(10_000, 100), [], []
    results = campaign.map(saddle_run, itertools.product(VARIANCES, VARIANTS, range(RUNS)), limit)
    figure, axes = plt.subplots(2, 4, figsize=(11, 5), sharex=True, sharey="row")
    for variance, (top, bottom) in zip(VARIANCES, axes.T, strict=True):
        escapes.append([f"{variance:g}"])
        finishes.append([f"{variance:g}"])
        for variant in VARIANTS:
            paths = [results[variance, variant, seed] for seed in range(RUNS)]
            mean = _mean_path(paths)[:101]
            top.semilogy(mean[:, 0], label=variant)
            bottom.plot(mean[:, 1])
            escapes[-1].append(_first([path[:, 1] > 2.9 for path in paths]))
            finishes[-1].append(_first([(p[:, 0] <= TARGET) & (p[:, 1] > 0) for p in paths]))
        top.set_title(f"variance {variance:g}")
        bottom.set_xlabel("iteration")
    axes[0, 0].set_ylabel("KKT residual")
    axes[1, 0].set_ylabel("least eigenvalue")
    _save(figure, campaign.figures / "tr_sqp_storm_saddle.png")
    print(f"Saddle: runs reaching curvature 2.9 within {limit:,} iterations (median iteration).")
    print_table(["variance", *VARIANTS], escapes)
    print(f"Saddle: runs reaching the minimum with residual {TARGET:g} (median iteration).")
    print_table(["variance", *VARIANTS], finishes)


def _first(reached: list[np.ndarray]) -> str:
    times = [int(flags.argmax()) for flags in reached if flags.any()]
    return f"{len(times)} of {len(reached)}" + (f" ({np.median(times):g})" if times else "")


def _equations(campaign: Campaign, start: str, runs: int) -> None:
    limit = campaign.iterations(100_000, 300)
    keys = itertools.product(VARIANCES, VARIANTS, PROBLEMS, range(runs))
    results = list(campaign.map(equations_run, keys, start, limit).values())
    shape = len(VARIANCES), len(VARIANTS), len(PROBLEMS), runs
    residuals, lengths = (np.reshape(part, shape) for part in zip(*results, strict=True))
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.6), sharey=True)
    rows = []
    for variance, panel, level in zip(VARIANCES, axes, residuals, strict=True):
        cells = (f"{np.median(r.mean(axis=1)):.1e} ({np.sum(r <= TARGET)})" for r in level)
        rows.append([f"{variance:g}", *cells])
        panel.boxplot(level.mean(axis=2).T)
        panel.set_xticks(range(1, len(VARIANTS) + 1), VARIANTS, rotation=40, ha="right")
        panel.set(yscale="log", title=f"variance {variance:g}")
    axes[0].set_ylabel("final KKT residual")
    _save(figure, campaign.figures / f"tr_sqp_storm_{start}_starts.png")
    print(
        f"From {start} starts: median over {len(PROBLEMS)} problems of the mean final KKT residual "
        f"(runs of {len(PROBLEMS) * runs} that reach {TARGET:g})."
    )
    print_table(["variance", *VARIANTS], rows)
    missed = lengths[residuals > TARGET]
    print(
        f"{np.sum(missed == limit)} runs took all {limit:,} iterations, and "
        f"{np.sum(missed < limit)} gave up before.\n"
    )


def _logistic(campaign: Campaign, runs: int) -> None:
    limit = campaign.iterations(10_000, 200)
    tables = ["normal", "exponential", *campaign.tables[: None if campaign.full else 2]]
    results = campaign.map(logistic_run, itertools.product(tables, VARIANTS, range(runs)), limit)
    columns = min(len(tables), 5)
    lines = math.ceil(len(tables) / columns)
    figure = plt.figure(figsize=(max(2.4 * columns, 7), 0.6 + 2.6 * lines))
    rows = []
    for place, table in enumerate(tables, 1):
        panel = figure.add_subplot(lines, columns, place)
        rows.append([Path(table).stem])
        for variant in VARIANTS:
            paths = [results[table, variant, seed] for seed in range(runs)]
            mean = _mean_path(paths)[:, 0]
            panel.loglog(np.arange(1, mean.size + 1), mean, label=variant)
            rows[-1].append(f"{mean[-1]:.1e} ({np.median([len(p) - 1 for p in paths]):,.0f})")
        panel.set(title=Path(table).stem, xlabel="iteration + 1")
    figure.axes[0].set_ylabel("KKT residual")
    _save(figure, campaign.figures / "tr_sqp_storm_logistic.png")
    print(f"Logistic regression: mean final KKT residual (median iterations, at most {limit:,}).")
    print_table(["table", *VARIANTS], rows)


def _save(figure: plt.Figure, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="upper center", ncols=len(labels), frameon=False)
    figure.tight_layout(rect=(0, 0, 1, 0.93 if handles else 1))
    figure.savefig(path, dpi=100)
    plt.close(figure)
