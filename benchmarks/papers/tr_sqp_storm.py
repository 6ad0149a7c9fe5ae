"""Section 5 of Fang, Na, Mahoney and Kolar on TR-SQP-STORM, with the published settings."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt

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
TARGET = 1e-4
RUNS = 5


def run(full: bool, most: int, libsvm: Path | None, figures: Path) -> None:
    _saddle(min(10_000 if full else 100, most), figures)
    _equations(RUNS if full else 1, min(100_000 if full else 300, most), False, figures)
    if full:
        _equations(RUNS, min(100_000, most), True, figures)
    problems = {name: _synthetic(name) for name in ("normal", "exponential")}
    tables = sorted(libsvm.glob("*.txt")) if libsvm else []
    problems |= {path.stem: read_libsvm(path) for path in tables[: None if full else 2]}
    _logistic(problems, RUNS if full else 1, min(10_000 if full else 200, most), figures)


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


def _mean_path(paths: list[Array]) -> Array:
    """A run that has ended keeps its last value."""
    longest = max(map(len, paths))
    return np.mean([np.pad(p, ((0, longest - len(p)), (0, 0)), "edge") for p in paths], axis=0)


def _starting_at(reference: ReferenceProblem, x0: Array) -> ReferenceProblem:
    return replace(reference, arguments={**reference.arguments, "x0": x0})


def _near_the_saddle() -> Iterator[Testbed]:
    rng = np.random.default_rng(0)
    for _ in range(RUNS):
        offset = 0.01 * math.sqrt(rng.uniform()) * np.exp(2j * math.pi * rng.uniform())
        yield Testbed(_starting_at(saddle(), np.array([1 + offset.real, offset.imag])))


def _saddle(limit: int, figures: Path) -> None:
    testbeds, escapes, finishes = list(_near_the_saddle()), [], []
    figure, axes = plt.subplots(2, 4, figsize=(11, 5), sharex=True, sharey="row")
    for variance, (top, bottom) in zip(VARIANCES, axes.T, strict=True):
        escapes.append([f"{variance:g}"])
        finishes.append([f"{variance:g}"])
        for variant in VARIANTS:
            paths = [
                _trajectory(testbed, variant, variance, seed, limit, True)
                for seed, testbed in enumerate(testbeds)
            ]
            mean = _mean_path(paths)[:101]
            top.semilogy(mean[:, 0], label=variant)
            bottom.plot(mean[:, 1])
            escapes[-1].append(_first([path[:, 1] > 2.9 for path in paths]))
            finishes[-1].append(_first([(p[:, 0] <= TARGET) & (p[:, 1] > 0) for p in paths]))
        top.set_title(f"variance {variance:g}")
        bottom.set_xlabel("iteration")
    axes[0, 0].set_ylabel("KKT residual")
    axes[1, 0].set_ylabel("least eigenvalue")
    _save(figure, figures / "tr_sqp_storm_saddle.png")
    print(f"Saddle: runs reaching curvature 2.9 within {limit} iterations (median iteration).")
    print_table(["variance", *VARIANTS], escapes)
    print(f"Saddle: runs reaching the minimum with residual {TARGET:g} (median iteration).")
    print_table(["variance", *VARIANTS], finishes)


def _first(reached: list[np.ndarray]) -> str:
    times = [int(flags.argmax()) for flags in reached if flags.any()]
    return f"{len(times)} of {len(reached)}" + (f" ({np.median(times):g})" if times else "")


def _equations(runs: int, limit: int, random_start: bool, figures: Path) -> None:
    rng, testbeds = np.random.default_rng(0), []
    for name, build in equality.PROBLEMS.items():
        reference = build()
        if random_start:
            reference = _starting_at(reference, rng.normal(0, 10, reference.nlp["x"].numel()))
        if name != "bt9":  # the same problem as hs39
            testbeds.append(Testbed(reference))
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.6), sharey=True)
    rows = []
    for variance, panel in zip(VARIANCES, axes, strict=True):
        residuals = [
            [_final_residual(testbed, variant, variance, runs, limit) for testbed in testbeds]
            for variant in VARIANTS
        ]
        rows.append([f"{variance:g}", *(f"{np.median(r):.1e}" for r in residuals)])
        panel.boxplot(residuals)
        panel.set_xticks(range(1, len(VARIANTS) + 1), VARIANTS, rotation=40, ha="right")
        panel.set(yscale="log", title=f"variance {variance:g}")
    axes[0].set_ylabel("final KKT residual")
    start = "random" if random_start else "given"
    _save(figure, figures / f"tr_sqp_storm_{start}_starts.png")
    print(f"Median KKT residual of {len(testbeds)} problems, {start} starts, {limit} iterations.")
    print_table(["variance", *VARIANTS], rows)


def _final_residual(
    testbed: Testbed, variant: str, variance: float, runs: int, limit: int
) -> float:
    paths = [_trajectory(testbed, variant, variance, seed, limit, False) for seed in range(runs)]
    return float(_mean_path(paths)[-1, 0])


def _synthetic(name: str, rows: int = 60_000, features: int = 15) -> ReferenceProblem:
    rng, labels = np.random.default_rng(0), np.repeat([1.0, -1.0], rows // 2)
    draw = rng.standard_normal if name == "normal" else rng.standard_exponential
    table = draw((rows, features)) + 5.0 * (labels < 0)[:, None]
    matrix, target = rng.standard_normal((EQUATIONS, features)), rng.standard_normal(EQUATIONS)
    return constrained_logistic(labels, table, matrix, target)


def _logistic(problems: dict[str, ReferenceProblem], runs: int, limit: int, figures: Path) -> None:
    size = (2.75 * len(problems), 3.3)
    figure, axes = plt.subplots(1, len(problems), figsize=size, sharey=True)
    rows = []
    for (name, reference), panel in zip(problems.items(), axes, strict=True):
        testbed = Testbed(_starting_at(reference, np.zeros(reference.nlp["x"].numel())))
        rows.append([name])
        for variant in VARIANTS:
            mean = _mean_path(
                [_trajectory(testbed, variant, 0, seed, limit, False) for seed in range(runs)]
            )
            panel.semilogy(mean[:, 0], label=variant)
            rows[-1].append(f"{mean[-1, 0]:.1e} ({len(mean) - 1})")
        panel.set(title=name, xlabel="iteration")
    axes[0].set_ylabel("KKT residual")
    _save(figure, figures / "tr_sqp_storm_logistic.png")
    print(f"Logistic regression: final KKT residual (iterations, at most {limit}).")
    print_table(["table", *VARIANTS], rows)


def _save(figure: plt.Figure, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="upper center", ncols=len(labels), frameon=False)
    figure.tight_layout(rect=(0, 0, 1, 0.93 if handles else 1))
    figure.savefig(path, dpi=100)
    plt.close(figure)
