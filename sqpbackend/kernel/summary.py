"""Running statistics of a function's outputs over draws."""

import functools
from dataclasses import dataclass

import numpy as np

from sqpbackend.arrays import Array

_MOST_STACKED = 10_000  # outputs: more would be copied several times through main memory


@dataclass(slots=True)
class Summary:
    """Weighted statistics, one entry per output. The last three are None without `spread`."""

    weight: float
    mean: Array
    squares: Array | None = None  # weighted sum of squared deviations from the mean
    low: Array | None = None
    high: Array | None = None

    def merge(self, other: "Summary") -> "Summary":
        """The summary of both sets of draws (the pairwise update of Chan, Golub and LeVeque)."""
        weight = self.weight + other.weight
        share = other.weight / weight if weight else 0.0
        with np.errstate(invalid="ignore", over="ignore"):
            gap = other.mean - self.mean
            # Stepping from the heavier side keeps the mean exact when the other weighs nothing.
            mean = self.mean + share * gap if share <= 0.5 else other.mean - (1 - share) * gap
            if self.squares is None or other.squares is None:
                return Summary(weight, mean)
            squares = self.squares + other.squares + self.weight * share * gap * gap
        assert self.low is not None and other.low is not None
        assert self.high is not None and other.high is not None
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Summary(weight, mean, squares, low, high)


def merge_equal(parts: list[Summary]) -> Summary:
    """Merge summaries of equal weight all at once."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].mean.size > _MOST_STACKED:
        return functools.reduce(Summary.merge, parts)
    is_spread = parts[0].squares is not None
    rows = [(p.mean, p.squares, p.low, p.high) if is_spread else (p.mean,) for p in parts]
    return merge_stacked(parts[0].weight, np.array(rows))


def merge_stacked(weight: float, parts: Array) -> Summary:
    """The same, where each part is its summary's arrays as rows, and has that `weight`."""
    between = summarize_rows(parts[:, 0], None, spread=False)
    if parts.shape[1] == 1:
        return Summary(weight * len(parts), between.mean)
    with np.errstate(invalid="ignore", over="ignore"):
        squares = (parts[:, 1] + weight * (parts[:, 0] - between.mean) ** 2).sum(axis=0)
    low, high = parts[:, 2].min(axis=0), parts[:, 3].max(axis=0)
    return Summary(weight * len(parts), between.mean, squares, low, high)


def summarize_rows(values: Array, weights: Array | None, spread: bool) -> Summary:
    """Summarise a (count, outputs) array. Constant columns come out exact."""
    weight = float(len(values) if weights is None else weights.sum())
    scale = 1.0 if weights is None else weights[:, None]
    shift = values[0 if weights is None else weights.argmax()]
    with np.errstate(invalid="ignore", over="ignore"):
        mean = shift + (scale * (values - shift)).sum(axis=0) / (weight or 1.0)
        if not spread:
            return Summary(weight, mean)
        squares = (scale * (values - mean) ** 2).sum(axis=0)
    return Summary(weight, mean, squares, values.min(axis=0), values.max(axis=0))
