"""Our two sparse factorisations against the libraries that come with SciPy and CasADi.

python -m benchmarks.factorisations [--million]
"""

import math
import sys
from unittest import mock

import casadi as ca
import numpy as np
from scipy import sparse, spatial
from scipy.sparse.linalg import splu

from benchmarks.tables import print_table
from benchmarks.timing import seconds
from sqpbackend.arrays import Matrix
from sqpbackend.linalg import sparse_factors
from sqpbackend.linalg.dissection import graph_of
from sqpbackend.linalg.kkt import KktSystem


def mesh(*sides: int) -> Matrix:
    lines = [sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
    total = lines[0]
    for line in lines[1:]:
        total = sparse.kronsum(total, line)
    return total


def network(nodes: int) -> Matrix:
    """Half of the links between neighbours in a plane, which is about a power network's share."""
    rng = np.random.default_rng(0)
    triangles = spatial.Delaunay(rng.random((nodes, 2))).simplices
    links = sparse.triu(
        graph_of(triangles.ravel(), np.roll(triangles, 1, 1).ravel(), nodes), format="coo"
    )
    is_kept = rng.random(links.nnz) < 0.5
    graph = graph_of(links.row[is_kept], links.col[is_kept], nodes)
    return sparse.diags_array(graph.sum(axis=1) + 0.01) - graph


def ours(hessian: Matrix, jacobian: Matrix, work: float) -> str:
    """With the estimate of QDLDL's work that makes the choice set to `work`."""
    with mock.patch.object(sparse_factors, "simplicial_work", return_value=work):
        setting_up, system = seconds(KktSystem, hessian, jacobian)
    (first, is_convex), (again, _) = seconds(system.factorize), seconds(system.factorize, 1e-9)
    assert is_convex
    return f"{setting_up + first:.3g}, {again:.3g}"


def row(name: str, operator: Matrix) -> list:
    """The KKT matrix of steering `operator @ state = control` towards a target."""
    size = operator.shape[0]
    jacobian = sparse.hstack((operator, -1e-4 * sparse.eye_array(size)), format="csc")
    hessian = sparse.diags_array(np.repeat([1, 1e-5], size), format="csc")
    blocks = [[hessian, jacobian.T], [jacobian, -1e-12 * sparse.eye_array(size)]]
    matrix = sparse.csc_matrix(sparse.block_array(blocks))
    matrix.eliminate_zeros()
    on_diagonal = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    superlu = seconds(splu, matrix, "MMD_AT_PLUS_A", **on_diagonal)[0]
    converted = ca.DM(matrix)
    solver = ca.Linsol("L", "mumps", converted.sparsity(), {"symmetric": True, "posdef": True})
    mumps = seconds(solver.nfact, converted)[0]
    del solver
    chosen = "fronts" if KktSystem(hessian, jacobian)._sparse._widest_cut else "QDLDL"
    both = (ours(hessian, jacobian, work) for work in (0.0, math.inf))
    return [name, f"{3 * size:,}", *both, superlu, mumps, chosen]


if __name__ == "__main__":
    operators = {
        "network": lambda: network(10_000),
        "band": lambda: mesh(50_000),
        "plane mesh, 122 a side": lambda: mesh(122, 122),
        "plane mesh, 256 a side": lambda: mesh(256, 256),
        "solid mesh, 24 a side": lambda: mesh(24, 24, 24),
    }
    if "--million" in sys.argv:
        operators["plane mesh, 708 a side"] = lambda: mesh(708, 708)
    print_table(
        ["matrix", "unknowns", "QDLDL", "fronts", "SuperLU", "MUMPS", "chosen"],
        (row(name, make()) for name, make in operators.items()),
    )
