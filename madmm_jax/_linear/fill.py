"""Predict whether a sparse factorization is affordable, before paying for it."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from . import tuning


def stays_sparse(upper: scipy.sparse.sparray) -> bool:
    """False for patterns, like random ones, whose factor is nearly dense in any order."""
    order = upper.shape[0]
    if order**3 / 3 <= tuning.cheap_factor:
        return True
    graph = (upper + upper.T).astype(bool).tocsr()
    ordinary = np.diff(graph.indptr) <= 10 * order**0.5  # hubs go last, and cost little there
    graph = graph[ordinary][:, ordinary]
    budget = 2 * graph.nnz
    for _ in range(12):
        if graph.shape[0] ** 3 / 3 <= tuning.cheap_factor or graph.nnz > budget:
            break
        graph = _eliminate_low_degrees(graph)
    size = graph.shape[0]
    if size == 0:
        return bool(ordinary.any())
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    work = np.sum(widths.astype(float) ** 2)
    is_band = work <= tuning.affordable_band and widths.mean() <= size / 8
    return bool(work <= tuning.cheap_factor or is_band)


def _eliminate_low_degrees(graph: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Remove many non-adjacent nodes of low degree at once, joining each one's neighbours."""
    degree = np.diff(graph.indptr)
    priority = degree + np.random.default_rng(0).random(len(degree))
    least_nearby = np.minimum.reduceat(priority[graph.indices], graph.indptr[:-1])
    leaving = (priority == least_nearby) & (degree <= np.median(degree))
    staying = graph[~leaving]
    links = staying[:, leaving]
    return (staying[:, ~leaving] + links @ links.T).tocsr()
