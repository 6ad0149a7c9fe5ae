import numpy as np
import pytest
from scipy import sparse

from sqpbackend.linalg.face import Face
from sqpbackend.linalg.low_rank import LowRankSum
from sqpbackend.linalg.quadratic import WorkingSet


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("rank", [0, 8])
def test_a_face_of_outer_products_is_that_of_their_sum(rows, rank):
    rng = np.random.default_rng(0)
    own, gained = rng.uniform(0.1, 1, 40), 30 * rng.normal(size=(rank, 40))
    own[: rank // 2] = 0  # as for the variables that an L1 penalty leaves free
    jacobian, gradient, targets = rng.normal(size=(rows, 40)), rng.normal(size=40), np.ones(rows)
    working = WorkingSet(np.ones(rows, dtype=int), (np.arange(40) > 33).astype(int))
    hessian = LowRankSum(sparse.diags_array(own, format="csc"), gained, gained[:0], True)
    floor = 1e-8 * np.sum(gained**2, axis=0) * (own == 0)
    faces = (
        Face(hessian, sparse.csc_array(jacobian), working),
        Face(np.diag(own + floor) + gained.T @ gained, jacobian, working),
    )
    assert all(face.factorize(np.zeros(40)) for face in faces)
    found, expected = (np.concatenate(face.solve(gradient, targets)) for face in faces)
    np.testing.assert_allclose(found, expected, atol=1e-7 * abs(expected).max())
    assert faces[0].error < 1e-8
