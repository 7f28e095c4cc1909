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


def of(upper: scipy.sparse.sparray) -> Fill:
    """Of an LDL factorization in an order of minimum degree.

    Nodes of low degree are eliminated while that adds few edges. What is left is taken for a band
    or for a mesh, whichever is cheaper, as wide as its envelope in the Cuthill-McKee order.
    """
    order = upper.shape[0]
    graph = (upper + upper.T).astype(bool).tocsr()
    ordinary = np.diff(graph.indptr) <= 10 * order**0.5  # hubs go last, and cost little there
    hubs = float(order - ordinary.sum())
    graph, work = graph[ordinary][:, ordinary], order * hubs**2 / 2
    budget = 2 * graph.nnz
    for _ in range(_MOST_ROUNDS):
        if graph.shape[0] ** 3 / 6 <= work or graph.nnz > budget:
            break
        graph, degrees = _eliminate_low_degrees(graph)
        work += degrees @ degrees / 2
    if graph.shape[0] == 0:
        return Fill(float(work / _PESSIMISM), bool(ordinary.any()))
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = 1.0 + position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    work += min(widths @ widths / 2, _DISSECTION * widths.mean() ** 3)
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
