"""Nested dissection: an order of elimination for the graph of a mesh.

A level of a breadth-first search cuts a graph in two. Each half is cut again, and the cuts are
eliminated last. All the parts of one round are searched at once.
"""

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph

_LEAF = 16  # nodes of a part that is not worth cutting
_HUB = 10  # times the root of the size: a node with more neighbours would spoil every search
_MOST_ROUNDS = 64  # even cuts halve the parts, and need far fewer
_PROBED_NODES, _PROBED_ENTRIES = 3000, 60_000  # a few milliseconds

Indices = np.ndarray


def graph_of(first: Indices, second: Indices, size: int) -> sparse.csr_array:
    """The symmetric pattern with these edges, and no loops."""
    is_edge = first != second
    ends = first[is_edge].astype(np.int32), second[is_edge].astype(np.int32)
    half = sparse.csr_array((np.ones(ends[0].size), ends), (size, size))
    return half + half.T


def simplicial_work(graph: sparse.csr_array) -> float:
    """About the multiplications of QDLDL, from the neighbourhood of one node.

    Those for each node are taken to grow with the width of a search, as on a plane mesh.
    """
    if (is_hub := _are_hubs(graph)).any():
        graph = graph[~is_hub][:, ~is_hub]
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    if not graph.nnz:
        return 0.0
    order, reach = _breadth_first(graph, graph.indices[graph.nnz // 2])
    if order.size < _PROBED_NODES:
        return 0.0
    near = order[:_PROBED_NODES][np.cumsum(degrees[order[:_PROBED_NODES]]) <= _PROBED_ENTRIES]
    widths = reach - np.arange(order.size)
    growth = min(widths.max() / widths[: near.size].max(), np.sqrt(size / near.size))
    dominant = graph[near][:, near] + graph.sum() * sparse.eye_array(near.size)
    columns = np.diff(qdldl.Solver(sparse.csc_array(dominant)).factors()[0].indptr)
    return float(np.mean(columns**2.0) / 2 * growth * size)


def dissect(graph: sparse.csr_array, widest: float) -> tuple[Indices, Indices] | None:
    """Each node's stage and front. None if some cut would be wider than `widest`.

    Stages are eliminated in rising order, and the fronts of one stage never touch each other.
    Nodes that dangle from another come first, and hubs last.
    """
    size, is_hub, degrees = graph.shape[0], _are_hubs(graph), np.diff(graph.indptr)
    dangles = degrees == 1
    dangles[dangles] = degrees[graph.indices[graph.indptr[:-1][dangles]]] > 1
    depths, fronts = np.where(is_hub, 0, size), np.where(is_hub, 0, np.arange(size))
    nodes, left = np.arange(size), np.flatnonzero(~(is_hub | dangles))
    for depth in range(1, _MOST_ROUNDS):
        if not left.size:
            return depth - np.minimum(depths, depth), fronts
        nodes, graph = nodes[left], graph[left][:, left]
        count, parts = csgraph.connected_components(graph, connection="strong")
        is_taken = _cuts(graph, parts, count)
        if np.bincount(parts[is_taken]).max() + is_hub.sum() > widest:
            break
        depths[nodes[is_taken]], fronts[nodes[is_taken]] = depth, parts[is_taken]
        left = np.flatnonzero(~is_taken)
    return None


def _are_hubs(graph: sparse.csr_array) -> np.ndarray:
    return np.diff(graph.indptr) > _HUB * np.sqrt(graph.shape[0])


def _cuts(graph: sparse.csr_array, parts: Indices, count: int) -> np.ndarray:
    """Which nodes lie on the best level of their part; all do in a part that is left whole."""
    sizes, ends = np.bincount(parts), np.empty(count, dtype=np.intp)
    ends[parts] = np.arange(parts.size)
    order = _search(graph, ends)[0]
    ends[parts[order]] = order  # a search from the farthest node has many narrow levels
    order, found = _search(graph, ends)
    levels, heights = np.empty_like(found), np.empty(count, dtype=np.intp)
    levels[order], heights[parts[order]] = found, found + 1
    starts = np.cumsum(heights) - heights
    levels += starts[parts]
    widths, owners = np.bincount(levels), np.repeat(np.arange(count), heights)
    beyond = np.cumsum(sizes)[owners] - np.cumsum(widths)
    parted = beyond * (sizes[owners] - beyond - widths) / widths
    best = np.lexsort((-parted, owners))[starts]
    is_whole = (sizes <= _LEAF) | (parted[best] == 0)
    # A node with no neighbour on the next level parts nothing.
    leads_on = graph @ (levels == best[parts] + 1).astype(float) > 0
    return is_whole[parts] | (leads_on & (levels == best[parts]))


def _search(graph: sparse.csr_array, sources: Indices) -> tuple[Indices, Indices]:
    """The nodes in order of their distance from the sources, and those distances."""
    root = graph.shape[0]
    indices = np.concatenate((graph.indices, sources), dtype=np.int32)
    starts = np.append(graph.indptr, indices.size).astype(np.int32)
    rooted = sparse.csr_array((np.ones(indices.size), indices, starts), (root + 1, root + 1))
    order, reach = _breadth_first(rooted, root)
    ends = [0]  # the children of one level reach to the end of the next
    while ends[-1] < order.size - 1:
        ends.append(reach[ends[-1]])
    return order[1:], np.repeat(np.arange(len(ends) - 1), np.diff(ends))


def _breadth_first(graph: sparse.csr_array, source: int) -> tuple[Indices, Indices]:
    """The nodes in the order of a search, and how far that had got when it left each."""
    order, parents = csgraph.breadth_first_order(graph, source)
    return order, np.cumsum(np.bincount(parents[order[1:]], minlength=graph.shape[0])[order])
