"""Incidence matrices, with a row for each edge."""

import numpy as np
import scipy.sparse
import scipy.spatial


def _incidence(edges, size):
    places = np.repeat(np.arange(len(edges)), 2), edges.ravel()
    return scipy.sparse.csr_array((np.tile([1.0, -1], len(edges)), places), (len(edges), size))


def mesh(order, dimensions):
    nodes = np.arange(order**dimensions).reshape((order,) * dimensions)
    lines = (np.moveaxis(nodes, axis, 0) for axis in range(dimensions))
    return _incidence(np.vstack([np.c_[x[1:].ravel(), x[:-1].ravel()] for x in lines]), nodes.size)


def neighbours(size, dimensions, count=5):
    points = np.random.default_rng(0).random((size, dimensions))
    nearest = scipy.spatial.KDTree(points).query(points, count + 1)[1][:, 1:]
    edges = np.c_[np.repeat(np.arange(size), count), nearest.ravel()]
    return _incidence(np.unique(np.sort(edges), axis=0), size)
