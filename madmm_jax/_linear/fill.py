"""Estimate what a sparse factorization costs, before paying for it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

_MOST_ROUNDS = 12  # of elimination; a tree or a chain has lost nearly all its nodes by then
_DISSECTION = 10  # multiplications, over the cube of a mesh's width
_PESSIMISM = 2  # of this count; over that, it was mostly 0.6 to 3 times qdldl's on 50 patterns
_THIN = 8  # nodes for each of the width, from which a graph is a mesh and not a random one


class Fill(NamedTuple):
    multiplications: float
    is_mesh: bool


def of(upper: scipy.sparse.sparray, enough: float = 0.0) -> Fill:
    """Of LDL in an order of minimum degree. Below `enough`, the estimate may be far too high.

    Nodes of low degree are eliminated while that adds few edges. What is left is taken for a band
    or for a mesh, whichever is cheaper, as wide as its envelope in the Cuthill-McKee order.
    """
    order = upper.shape[0]
    if order**3 / 6 <= enough:
        return Fill(order**3 / 6, False)
    graph = (upper + upper.T).astype(bool).tocsr()
    ordinary = np.diff(graph.indptr) <= 10 * order**0.5  # hubs go last, and cost little there
    if not ordinary.any():
        return Fill(order**3 / 6, False)
    work, budget = order * float(order - ordinary.sum()) ** 2 / 2, 2 * graph.nnz
    graph = graph if ordinary.all() else graph[ordinary][:, ordinary]
    if enough and (first := _by_envelope(graph, work)).multiplications <= enough:
        return first
    for _ in range(_MOST_ROUNDS):
        if graph.shape[0] ** 3 / 6 <= max(work, enough) or graph.nnz > budget:
            break
        graph, degrees = _eliminate_low_degrees(graph)
        work += np.sum(degrees**2) / 2
    return _by_envelope(graph, work)


def _by_envelope(graph: scipy.sparse.csr_array, spent: float) -> Fill:
    if graph.shape[0] == 0:
        return Fill(float(spent / _PESSIMISM), True)
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = 1.0 + position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    work = spent + min(np.sum(widths**2) / 2, _DISSECTION * widths.mean() ** 3)
    return Fill(float(work / _PESSIMISM), bool(_THIN * widths.mean() <= len(widths)))


def _eliminate_low_degrees(
    graph: scipy.sparse.csr_array,
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Remove many non-adjacent nodes of low degree at once, joining each one's neighbours."""
    degree = np.diff(graph.indptr)
    priority = degree + np.random.default_rng(0).random(len(degree))
    least_nearby = np.minimum.reduceat(priority[graph.indices], graph.indptr[:-1])
    leaving = (priority == least_nearby) & (degree <= np.median(degree))
    staying = graph[~leaving]
    links = staying[:, leaving]
    return (staying[:, ~leaving] + links @ links.T).tocsr(), degree[leaving].astype(float)
