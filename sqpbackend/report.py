"""Tables and plots of results. They need pandas and matplotlib: the extra `plot` installs both."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from sqpbackend.analysis import Comparison, PointEstimate

__all__ = ["history", "plot_convergence", "plot_costs"]


def history(solve: Any) -> Any:
    """The iterations as a DataFrame, from a solver, Pyomo results or a stats dict."""
    return _optional("pandas").DataFrame(_stats(solve)["iterations"]).set_index("iter")


def plot_convergence(solve: Any, ax: Any = None) -> Any:
    """Errors against samples, or against iterations if nothing is random. Returns the axes."""
    stats, ax = _stats(solve), ax or _new_axes()
    rows, is_random = stats["iterations"], stats["n_samples"] > 0
    across = np.array(rows["n_samples" if is_random else "iter"])
    marker = "." if len(across) <= 200 else ""
    lines = {
        "inf_du": "KKT error on the batch" if is_random else "KKT error",
        "noise": "sampling error of the batch",
        "inf_pr": "constraint violation",
    }
    floor = 1e-3 * np.nanmin([stats["tol"], 1.0])  # far below tol, nothing more is of interest
    for key, label in lines.items():
        if (np.array(rows[key]) > floor).any():
            ax.plot(across, np.maximum(rows[key], floor / 10), marker=marker, label=label)
    ax.axhline(stats["tol"], color="grey", linestyle="--", label="tol")
    if is_random and np.isfinite(stats["stationarity_bound"]):
        bound = max(stats["stationarity_bound"], floor)
        ax.plot(stats["n_samples"], bound, "k*", markersize=11, label="bound on the true error")
    ax.set(xscale="log" if is_random else "linear", yscale="log", ylabel="error")
    ax.set_xlabel("samples" if is_random else "iteration")
    ax.set_ylim(bottom=floor / 2)
    ax.legend(fontsize="small")
    return ax


def plot_costs(
    points: Comparison | PointEstimate | Mapping[str, PointEstimate], ax: Any = None
) -> Any:
    """Histograms of the objective over the draws, with each mean marked. Returns the axes."""
    if isinstance(points, Comparison):
        points = dict(zip(points.labels, (points.first, points.second), strict=True))
    elif isinstance(points, PointEstimate):
        points = {"objective": points}
    ax = ax or _new_axes()
    ends = np.concatenate([point.quantile([0.002, 0.995]) for point in points.values()])
    bins = np.histogram_bin_edges(ends, min(60, 10 + min(p.samples for p in points.values()) // 20))
    for label, point in points.items():
        shares = (
            np.full(point.costs.size, 1 / point.costs.size)
            if point.weights is None
            else point.weights
        )
        heights, _ = np.histogram(point.costs, bins, weights=shares)
        steps = ax.stairs(
            heights, bins, fill=True, alpha=0.4, label=f"{label}: mean {point.value:.4g}"
        )
        ax.axvline(point.value, color=steps.get_facecolor()[:3], linestyle="--")
    ax.set(xlabel="objective of one draw", ylabel="share of draws")
    ax.legend(fontsize="small")
    return ax


def _stats(solve: Any) -> Mapping[str, Any]:
    if callable(getattr(solve, "stats", None)):
        return solve.stats()
    stats = getattr(solve, "stosqp", solve)
    if not (isinstance(stats, Mapping) and "iterations" in stats):
        raise TypeError(
            f"Pass a solver, Pyomo results or a stats dict; got {type(solve).__name__}."
        )
    return stats


def _new_axes() -> Any:
    return _optional("matplotlib.pyplot").subplots(figsize=(6, 4), layout="constrained")[1]


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}: pip install {package}") from error
