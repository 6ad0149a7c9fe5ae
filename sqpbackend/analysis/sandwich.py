"""Standard errors of the solution itself.

With the active set held, a change e in the mean gradient moves x by -P e, where P is the top left
block of the inverse KKT matrix. So the covariance of x is P cov(e) P.
"""

import numpy as np
from scipy import sparse, special

from sqpbackend.analysis.curvature import expected_hessian
from sqpbackend.arrays import Array
from sqpbackend.driver import Result
from sqpbackend.errors import ModelError
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.quadratic import WorkingSet
from sqpbackend.oracle import Batch, Oracle
from sqpbackend.problem import Problem

_MOST_VARIABLES = 3000
_ROWS_AT_ONCE = 1024


def standard_errors(problem: Problem, oracle: Oracle, result: Result, confidence: float) -> Array:
    """For a table, the error of taking its rows as a random sample; otherwise the solver's own."""
    x, sampler = result.x, oracle.sampler
    if oracle.deterministic:
        return np.zeros(problem.n)
    if problem.n > _MOST_VARIABLES:
        raise ModelError(
            f"Standard errors take dense matrices, so at most {_MOST_VARIABLES} variables."
        )
    # A method that kept no sample is measured on a fresh one, through its residual.
    batch = result.sample or sampler.draw_evenly(sampler.population or result.tested_on)
    gradient, covariance = _gradient_moments(oracle, x, batch)
    jacobian = sparse.csc_array(problem.jacobian(x)).toarray()
    response = _response(problem, oracle, result, jacobian)
    variance = np.maximum(np.sum((response @ covariance) * response, axis=1), 0.0)
    if batch.is_even and len(batch.replicates) > 1:  # so that normal quantiles apply
        level = 0.5 + confidence / 2
        variance *= (special.stdtrit(len(batch.replicates) - 1, level) / special.ndtri(level)) ** 2
    unfinished = response @ (gradient + jacobian.T @ result.lam_g + result.lam_x)
    return np.sqrt(variance + unfinished**2)


def _gradient_moments(oracle: Oracle, x: Array, batch: Batch) -> tuple[Array, Array]:
    """The mean gradient and the covariance of that mean."""
    mean, replicates = oracle.gradient(x, batch).gradient, len(batch.replicates)
    if batch.is_even and replicates > 1:
        parts = (
            Batch(batch.count // replicates, [source], batch.rows_per_chunk)
            for source in batch.replicates
        )
        offsets = np.array([oracle.gradient(x, part).gradient - mean for part in parts])
        return mean, offsets.T @ offsets / (replicates * (replicates - 1))
    covariance = np.zeros((x.size, x.size))
    for draws, weights in batch.loaded():
        weights = np.full(len(draws), 1 / batch.count) if weights is None else weights
        for start in range(0, len(draws), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            offsets = (oracle.each(x, draws[rows])[:, 1:] - mean) * weights[rows, None]
            covariance += offsets.T @ offsets
    return mean, covariance


def _response(problem: Problem, oracle: Oracle, result: Result, jacobian: Array) -> Array:
    x = result.x
    # A limit is active when its multiplier outweighs its distance.
    rows = _active(result.g, problem.lbg, problem.ubg, result.lam_g)
    working = WorkingSet(rows, _active(x, problem.lbx, problem.ubx, result.lam_x))
    hessian = expected_hessian(problem, oracle, x, np.flatnonzero(working.variables == 0))
    if result.lam_g.any():
        hessian = hessian + problem.constraint_hessian(x, result.lam_g)
    face = Face(np.asarray(hessian), jacobian, working)
    is_convex = face.factorize(np.zeros(problem.n))
    response = face.response() if is_convex else np.zeros(hessian.shape)
    # P H P = P fails along a direction with no curvature.
    defect = np.abs(np.sum((response @ hessian) * response, axis=1) - response.diagonal())
    if not (is_convex and (defect <= 1e-3 * response.diagonal().max(initial=0.0)).all()):
        raise ModelError(
            "The expected objective is flat or concave along the constraints here, so x has no "
            "standard errors. Remove redundant variables, or regularise the objective."
        )
    return response


def _active(value: Array, lower: Array, upper: Array, multiplier: Array) -> np.ndarray:
    distance = np.where(multiplier > 0, upper - value, value - lower)
    return ((lower == upper) | (np.abs(multiplier) > np.maximum(distance, 0.0))).astype(int)
