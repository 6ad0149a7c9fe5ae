"""Blocks whose entries are drawn together: multivariate distributions and the user's functions."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from sqpbackend.arrays import Array
from sqpbackend.distributions.block import Block
from sqpbackend.distributions.columns import named_columns, plain, unmasked
from sqpbackend.distributions.laws import has_base
from sqpbackend.distributions.names import Names, are_meant, check_unrelated, listing, order_by_name
from sqpbackend.errors import ModelError
from sqpbackend.kernel.draws import normal_quantiles

Sampler = Callable[[np.random.Generator, int], Any]

_ROUND_OFF = 1e-9  # in a correlation


class MultivariateNormal(Block):
    """Built from principal components, largest first, as Sobol's first coordinates are its best."""

    invertible = has_light_tails = True

    def __init__(self, mean: Array, covariance: Array) -> None:
        self.width = len(mean)
        self._mean = mean.copy()
        self._factor = np.ascontiguousarray(_covariance_root(covariance).T)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._correlate(rng.standard_normal((count, self.width)))

    def from_uniform(self, uniforms: Array) -> Array:
        return self._correlate(normal_quantiles(uniforms))

    def mean(self) -> Array:
        return self._mean

    def _correlate(self, normals: Array) -> Array:
        draws = normals @ self._factor
        draws += self._mean
        return draws


def _principal_root(matrix: Array) -> Array:
    variances, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(variances.clip(0)))[:, ::-1]


def _covariance_root(covariance: Array) -> Array:
    """R with R R' = covariance, each entry accurate in its own units. Reads the lower triangle."""
    covariance = np.tril(covariance) + np.tril(covariance, -1).T
    deviations = np.sqrt(np.diag(covariance).clip(0))
    units = np.outer(deviations, deviations)
    root = _principal_root(covariance)
    if (np.abs(root @ root.T - covariance) <= _ROUND_OFF * units).all():
        return root
    # Round-off in the large variances has swamped the small ones; correlations have no units.
    correlation = np.divide(covariance, units, out=np.zeros_like(units), where=units > 0)
    scaled = _principal_root(correlation.clip(-1, 1))
    lengths = np.linalg.norm(scaled, axis=1)  # 1, unless the correlations are inconsistent
    scaled = scaled * (deviations / np.where(lengths > 0, lengths, 1))[:, None]
    if np.abs(scaled @ scaled.T - covariance).max() > _ROUND_OFF * units.max():
        return root  # the small variances are themselves round-off
    return scaled @ np.linalg.svd(scaled)[2].T  # a rotation, back to principal components


class Sampled(Block):
    """A function (rng, count) -> draws. One trial call finds its width; every call is checked."""

    law: Any = None  # SciPy's, if the function draws from one

    def __init__(self, sampler: Sampler, label: str, likely_width: int, result: Any) -> None:
        """`result` is what the trial call returned."""
        self._sampler, self._label = sampler, label
        count = _trial_count(likely_width)
        trial = self._numbers(result, count)
        self.width = trial.shape[1] if trial.ndim == 2 and len(trial) == count else likely_width
        self._checked(trial, count)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._checked(self._numbers(self._sampler(rng, count), count), count)

    def mean(self) -> Array:
        known = _known_mean(self.law)
        return known if known.size == self.width and np.isfinite(known).all() else super().mean()

    def _numbers(self, result: Any, count: int) -> Array:
        result = plain(result)
        try:
            if result is None or np.iscomplexobj(result):
                raise TypeError
            # A copy, because the function may reuse its buffer.
            draws = np.array(result, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise ModelError(
                f"The sampler of {self._label} returned a {type(result).__name__} that is not an "
                "array of real numbers. Return an array with one row per draw."
            ) from None
        if np.ma.is_masked(result):
            draws[result.mask] = np.nan
        return draws[:, None] if draws.shape == (count,) else draws

    def _checked(self, draws: Array, count: int) -> Array:
        expected = (count, self.width)
        if draws.shape != expected:
            remedy = "Transpose it." if draws.shape == expected[::-1] else "Return a row per draw."
            raise ModelError(
                f"The sampler of {self._label} returned shape {draws.shape} when asked for {count} "
                f"draws; expected {expected}. {remedy}"
            )
        if not np.isfinite(draws).all():
            row, column = np.argwhere(~np.isfinite(draws))[0]
            raise ModelError(
                f"The sampler of {self._label} returned {draws[row, column]} in column {column}. "
                "Draws must be finite, never NaN or infinite."
            )
        return draws


def _known_mean(law: Any) -> Array:
    """Empty if SciPy does not give it."""
    if isinstance(law, stats.gaussian_kde):
        return law.dataset @ law.weights
    if has_base(law, "multivariate_t_frozen"):
        return law.loc  # also the median, where there is no mean
    mean = getattr(law, "mean", None)
    mean = mean() if callable(mean) else mean
    return np.empty(0) if mean is None else np.ravel(mean).astype(np.float64)


class LabelledSampler:
    """A function that returns named columns, which have yet to be assigned to entries."""

    def __init__(self, sampler: Sampler, label: str, labels: Names, result: Any, width: int):
        self._sampler, self._label, self._result, self._likely_width = sampler, label, result, width
        self.labels, self.width = labels, len(labels)

    def arranged(self, names: Names | None, all_names: Names) -> Sampled:
        subject, chosen = f"The columns from the sampler of {self._label}", self.labels
        advice = "Rename them, or return an array to use them in order."
        if names is not None and are_meant(chosen, names, all_names):
            chosen = [chosen[i] for i in order_by_name(chosen, names, subject, advice, extras=True)]
        elif names is not None:
            check_unrelated(chosen, names, subject, advice)
        sampler = partial(_draw_columns, self._sampler, chosen, self._label)
        trial = _pick(self._result, chosen, self._label)
        return Sampled(sampler, self._label, self._likely_width, trial)


def _columns_of(result: Any) -> tuple[list[Any], list[Any]] | None:
    if isinstance(result, Mapping):
        return list(result), [unmasked(column) for column in result.values()]
    if isinstance(result, list) and result and all(isinstance(row, Mapping) for row in result):
        return list(result[0]), [np.array([row.get(key) for row in result]) for key in result[0]]
    return named_columns(plain(result))


def _draw_columns(
    sampler: Sampler, chosen: Names, label: str, rng: np.random.Generator, count: int
) -> Any:
    return _pick(sampler(rng, count), chosen, label)


def _pick(result: Any, chosen: Names, label: str) -> Any:
    """The chosen columns side by side, in whichever order this call returned them."""
    labels, columns = _columns_of(result) or ([], [])
    if labels != chosen:
        subject = f"The columns from one call of the sampler of {label}"
        advice = "Return the same columns from every call."
        columns = [columns[i] for i in order_by_name(labels, chosen, subject, advice, extras=True)]
    for name, column in zip(chosen, columns, strict=True):
        if column.dtype.kind in "mM" or column.shape[:1] != columns[0].shape[:1]:
            raise ModelError(
                f"The sampler of {label} must return one number per draw in each of "
                f"{listing(chosen)}; {name!r} has shape {column.shape} and type {column.dtype}."
            )
    return np.column_stack(columns) if columns else None


def _trial_count(likely_width: int) -> int:
    return 3 if likely_width == 2 else 2  # a square result would hide a transposition


def _sampled(sampler: Sampler, label: str, likely_width: int) -> Sampled | LabelledSampler:
    result = sampler(np.random.default_rng(0), _trial_count(likely_width))
    if named := _columns_of(result):
        return LabelledSampler(sampler, label, named[0], result, likely_width)
    return Sampled(sampler, label, likely_width, result)


def _from_law(draw: Callable[..., Array], law: Any, label: str, likely_width: int) -> Sampled:
    sampler = partial(draw, law)
    trial = sampler(np.random.default_rng(0), _trial_count(likely_width))
    block = Sampled(sampler, label, likely_width, trial)
    block.law = law
    return block


def joint_block(spec: Any, label: str, likely_width: int) -> Block | LabelledSampler | None:
    """The block for a multivariate distribution or a function; None if `spec` is neither."""
    if has_base(spec, "multivariate_normal_frozen"):
        if not (np.isfinite(spec.mean).all() and np.isfinite(spec.cov).all()):
            raise ModelError(f"The mean and covariance of {label} must be finite.")
        return MultivariateNormal(spec.mean, spec.cov)
    if isinstance(spec, type) or has_base(spec, "multi_rv_generic"):
        name = getattr(spec, "__name__", type(spec).__name__.removesuffix("_gen"))
        raise ModelError(
            f"The distribution of {label} needs its parameters: write {name}(...), not {name}."
        )
    if isinstance(spec, stats.gaussian_kde):
        return _from_law(_resample, spec, label, likely_width)
    if has_base(spec, "multi_rv_frozen") and hasattr(spec, "rvs"):
        return _from_law(_flat_rvs, spec, label, likely_width)
    if callable(spec):
        _check_signature(spec, label)
        return _sampled(spec, label, likely_width)
    return None


def _resample(density: Any, rng: np.random.Generator, count: int) -> Array:
    return density.resample(count, seed=rng).T


def _flat_rvs(frozen: Any, rng: np.random.Generator, count: int) -> Array:
    draws = frozen.rvs(size=count, random_state=rng)
    if isinstance(draws, tuple):  # normal_inverse_gamma returns its entries apart
        return np.column_stack(draws)
    return np.reshape(draws, (count, -1))


def _check_signature(function: Any, label: str) -> None:
    try:
        inspect.signature(function).bind("rng", "count")
    except ValueError:
        return  # a compiled function need not have a signature
    except TypeError:
        raise ModelError(
            f"The sampler of {label} must take two arguments, (rng, count): a NumPy Generator "
            "and the number of draws to return."
        ) from None
