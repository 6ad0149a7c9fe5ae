import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.pairing import Rotation, heavy_matching


def grid_like(seed, nodes=150):
    """A stiff network's balances, with slight curvature, and sources that have almost none."""
    rng = np.random.default_rng(seed)
    ends = np.append(np.arange(nodes - 1), rng.integers(0, nodes, nodes // 2))
    others = np.append(np.arange(1, nodes), rng.integers(0, nodes, nodes // 2))
    links = sparse.coo_array((10 ** rng.uniform(0, 4, ends.size), (ends, others)), (nodes, nodes))
    links = links + links.T
    laplacian = sparse.diags_array(links.sum(axis=1) + 1) - links
    jacobian = sparse.hstack((laplacian, sparse.eye_array(nodes, nodes // 5)), format="csc")
    curvature = np.append(10 ** rng.uniform(-3, 3, nodes), np.full(nodes // 5, 1e-9))
    return sparse.diags_array(curvature, format="csc"), jacobian


def test_a_rotation_is_the_congruence_of_its_vectors():
    rng = np.random.default_rng(0)
    upper = sparse.coo_array(np.triu(rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.7), 1))
    upper = (upper + sparse.eye_array(6)).tocoo()
    edges = np.flatnonzero(upper.row != upper.col)
    pairs = edges[heavy_matching(upper.row[edges], upper.col[edges], abs(upper.data[edges]), 6)]
    rotation = Rotation(upper.row, upper.col, pairs, 6)
    turn = np.array([rotation.of_vector(unit) for unit in np.eye(6)])
    full = (upper + sparse.triu(upper, 1).T).toarray()
    assert pairs.size > 1
    np.testing.assert_allclose(turn @ turn, np.eye(6), atol=1e-15)
    expected = np.triu(turn @ full @ turn)
    np.testing.assert_allclose(rotation.of_matrix(upper.data).toarray(), expected, atol=1e-14)


def test_a_chain_of_equal_weights_is_matched_in_full():
    assert heavy_matching(np.arange(99), np.arange(1, 100), np.ones(99), 100).size == 50


@pytest.mark.parametrize("seed", range(5))
def test_a_stiff_network_has_the_right_inertia(seed):
    hessian, jacobian = grid_like(seed)
    assert KktSystem(hessian, jacobian).factorize()
    assert not KktSystem(-hessian, jacobian).factorize()


def test_an_ill_conditioned_jacobian_is_not_squared():
    size = 2000
    jacobian = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsc()
    system, load = KktSystem(sparse.eye_array(size, format="csc"), jacobian), np.ones(size)
    assert system.factorize()
    np.testing.assert_allclose(system.solve(0 * load, load)[0], spsolve(jacobian, load), rtol=1e-5)


def test_renewed_matrices_may_gain_and_lose_entries():
    first, jacobian = grid_like(0)
    coupled = (first + 1e-4 * (sparse.eye_array(180, k=7) + sparse.eye_array(180, k=-7))).tocsc()
    system, target = KktSystem(first, jacobian), np.random.default_rng(1).normal(size=330)
    for hessian in (first, coupled, first):
        system.renew(hessian, jacobian)
        assert system.factorize(1.0)
        shifted = hessian + sparse.eye_array(180)
        matrix = sparse.block_array([[shifted, jacobian.T], [jacobian, None]], format="csc")
        found = np.concatenate(system.solve(target[:180], target[180:]))
        np.testing.assert_allclose(found, spsolve(matrix, target), rtol=1e-6, atol=1e-8)


def test_pivoting_solves_what_a_large_shift_has_blurred():
    """Rounding can force the largest shift, which hides curvature below it from refinement."""
    rng, n, m = np.random.default_rng(0), 400, 100
    jacobian = sparse.csc_array(sparse.hstack([sparse.eye_array(m)] * (n // m)))
    hessian = sparse.diags_array(10.0 ** rng.uniform(-12, 0, n), format="csc")
    system, step = KktSystem(hessian, jacobian), rng.normal(size=n)
    system._sparse._level = 3
    system.factorize()
    assert np.abs(system.solve(hessian @ step, jacobian @ step)[0] - step).max() > 0.1
    assert system.pivot() and not system.pivot()
    np.testing.assert_allclose(system.solve(hessian @ step, jacobian @ step)[0], step, atol=1e-3)
