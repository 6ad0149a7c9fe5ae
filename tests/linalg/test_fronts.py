import numpy as np
import pytest
from scipy import sparse

from sqpbackend.linalg import sparse_factors
from sqpbackend.linalg.dissection import dissect, graph_of
from sqpbackend.linalg.face import Face
from sqpbackend.linalg.fronts import Fronts
from sqpbackend.linalg.kkt import KktSystem
from sqpbackend.linalg.quadratic import WorkingSet


def laplacian(*sides):
    lines = [sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
    total = lines[0]
    for line in lines[1:]:
        total = sparse.kronsum(total, line)
    return sparse.csc_array(total)


def control(operator):
    size = operator.shape[0]
    jacobian = sparse.hstack((operator, -1e-3 * sparse.eye_array(size)), format="csc")
    return sparse.diags_array(np.repeat([1, 1e-5], size), format="csc"), sparse.csc_array(jacobian)


def odd_pattern(rng):
    """A mesh with holes, a hub, dangling and lone nodes, a lone pair and a clique."""
    mesh = sparse.triu(laplacian(14, 17), 1).tocoo()
    is_kept, clique = rng.random(mesh.nnz) < 0.8, 280 + np.array(np.triu_indices(20, 1))
    first = [mesh.row[is_kept], np.full(230, 238), rng.integers(0, 238, 30), [270], clique[0]]
    second = [mesh.col[is_kept], np.arange(230), np.arange(239, 269), [271], clique[1]]
    return graph_of(np.concatenate(first), np.concatenate(second), 300)


@pytest.mark.parametrize("seed", range(4))
def test_fronts_give_the_solution_and_the_inertia_of_any_pattern(seed):
    rng = np.random.default_rng(seed)
    graph = odd_pattern(rng)
    upper = sparse.csc_array(sparse.triu(graph) + sparse.eye_array(300))
    fronts = Fronts(upper, *dissect(graph, np.inf))
    for _ in range(2):
        upper.data, target = rng.normal(size=upper.nnz), rng.normal(size=300)
        upper.setdiag(rng.choice([-9.0, 9.0], 300))
        full, pivots = (upper + sparse.triu(upper, 1).T).toarray(), fronts.factorize(upper.data)
        assert np.sum(pivots < 0) == np.sum(np.linalg.eigvalsh(full) < 0)
        np.testing.assert_allclose(fronts.solve(target), np.linalg.solve(full, target), atol=1e-8)


def test_a_graph_without_narrow_cuts_is_refused():
    ends = np.random.default_rng(0).integers(0, 2000, (2, 6000))
    assert dissect(graph_of(*ends, 2000), 100) is None


def test_a_solid_mesh_is_factorised_by_fronts():
    hessian, jacobian = control(laplacian(20, 20, 20))
    system, rng = KktSystem(hessian, jacobian), np.random.default_rng(0)
    step, multipliers = rng.normal(size=2 * 20**3), rng.normal(size=20**3)
    assert system.factorize() and system.has_fronts
    found = system.solve(hessian @ step + jacobian.T @ multipliers, jacobian @ step)
    np.testing.assert_allclose(np.concatenate(found), np.append(step, multipliers), atol=1e-7)
    # Along the equations, the least curvature is 1e-5 and a little.
    assert system.factorize(-0.99e-5) and not system.factorize(-1.01e-5)


@pytest.mark.parametrize("sides", [(10_000,), (20, 1000)])
def test_a_band_is_left_to_qdldl(sides):
    system = KktSystem(*control(laplacian(*sides)))
    assert system.factorize() and not system.has_fronts


@pytest.mark.parametrize(("added", "factorisations"), [(1e-10, 1), (1e-3, 2)])
def test_slight_curvature_is_added_without_new_factors(added, factorisations, monkeypatch):
    calls, factorize = [], sparse_factors.SparseFactors.factorize
    counted = lambda *arguments: calls.append(1) or factorize(*arguments)  # noqa: E731
    monkeypatch.setattr(sparse_factors.SparseFactors, "factorize", counted)
    hessian, jacobian = control(laplacian(12, 12))
    system, step = KktSystem(hessian, jacobian), np.random.default_rng(0).normal(size=288)
    assert system.factorize() and system.stiffen(np.full(288, added))
    found = system.solve(hessian @ step + added * step, jacobian @ step)[0]
    np.testing.assert_allclose(found, step, atol=1e-9)
    assert len(calls) == factorisations
    assert not system.stiffen(np.full(288, -1e-3))


def test_a_refitted_face_is_the_face_of_its_working_set(monkeypatch):
    monkeypatch.setattr(sparse_factors, "_FEWEST_FOR_FRONTS", 0)
    monkeypatch.setattr(sparse_factors, "simplicial_work", lambda graph: np.inf)
    (hessian, jacobian), rng = control(laplacian(15, 15)), np.random.default_rng(0)
    rows, sides = np.ones(225, dtype=int), np.zeros(450, dtype=int)
    sides[-1] = 1
    face = Face(hessian, jacobian, WorkingSet(rows, sides))
    assert face.factorize(np.zeros(450))
    sides[[3, 100]], sides[300:400] = 1, -1  # states too, which were paired with equations
    wanted = 2 * hessian, jacobian, WorkingSet(rows, sides)
    fresh = Face(2 * hessian.toarray(), jacobian.toarray(), wanted[2])
    assert face.refit(*wanted) and face.serves(*wanted)
    assert face.factorize(np.zeros(450)) and fresh.factorize(np.zeros(450))
    gradient, targets = rng.normal(size=450), rng.normal(size=225)
    found, expected = (np.concatenate(each.solve(gradient, targets)) for each in (face, fresh))
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert not face.refit(hessian, jacobian, WorkingSet(rows, 0 * sides))
