"""Decide from the patterns of sparse data whether ADMM's own steps should factor them.

If not, they take a diagonal metric, and only the finish factors, once that is the cheaper way on.
Patterns that are traced tell nothing, and are factored.
"""

import collections
import hashlib
import math
from collections.abc import Sequence

import jax
import numpy as np
import scipy.sparse
from chex import ArrayTree

from .._linear import fill
from .._linear.sparse import has_factorization
from .._linear.tuning import most_written_out
from .._tools.mesh import LONG
from .._tools.tree import is_a, is_traced, nodes_of
from ..operators._functions import SparseFunction
from ..operators._matrices import Function
from ..operators._sparse import Sparse
from ..smooth._base import Traced
from .model import Model

# Multiplications in a factorization, for each entry of the data. These govern only a CPU.
_LIGHT = 3_000  # a mesh in the plane stays below, and constraints on one need many cheap steps
_LIGHT_FOR_PENALTIES = 15  # the duality gap ends those early, but not on a chain or a tree
_KEPT = 16  # answers

_answers: collections.OrderedDict[bytes, bool] = collections.OrderedDict()


def fills_in(data: ArrayTree, size: int, penalties: bool) -> bool:
    """`data` holds the matrices that act on `size` variables. `penalties` are `minimize`'s."""
    if size <= most_written_out or not has_factorization():
        return False
    known = [m for m in nodes_of(data, Sparse) if not is_traced(m.rows, m.columns)]
    widths = {matrix.shape[1] for matrix in known if matrix.shape[1] > most_written_out}
    entries = size + sum(len(matrix.rows) for matrix in known)
    most = entries * (_LIGHT_FOR_PENALTIES if penalties else _LIGHT)
    return any(_exceeds([m for m in known if m.shape[1] == width], most) for width in widths)


def without_stencils_entries(model: Model) -> Model:
    """For an image that is spread over devices: to work with its matrices would gather it."""

    def by_products(node: object) -> object:
        if isinstance(node, SparseFunction) and node.probes.template is not None:
            return Function(node.function, node.domain, node.codomain)
        if isinstance(node, Traced) and node.probes and node.probes.template is not None:
            return node._replace(probes=None)
        return node

    shapes = (shape for part in model.kept.parts for shape in part.space.shapes)
    if not any(len(shape) > 1 and math.prod(shape) >= LONG for shape in shapes):
        return model
    return jax.tree.map(by_products, model, is_leaf=is_a(SparseFunction, Traced))


def _exceeds(matrices: Sequence[Sparse], most: int) -> bool:
    digest = hashlib.sha1(
        repr([most, *(m.shape for m in matrices)]).encode(), usedforsecurity=False
    )
    for matrix in matrices:
        for indices in (matrix.rows, matrix.columns):
            digest.update(np.ascontiguousarray(indices).data)
    if (key := digest.digest()) not in _answers:
        _answers[key] = fill.of(_joint_pattern(matrices), most).multiplications > most
        if len(_answers) > _KEPT:
            _answers.popitem(last=False)
    return _answers[key]


def _joint_pattern(matrices: Sequence[Sparse]) -> scipy.sparse.sparray:
    """A symmetric one is taken for a Hessian, and any other for rows."""
    width = matrices[0].shape[1]
    square, rows = scipy.sparse.eye_array(width, dtype=bool), [scipy.sparse.coo_array((0, width))]
    for matrix in matrices:
        places = np.asarray(matrix.rows), np.asarray(matrix.columns)
        pattern = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), matrix.shape)
        if matrix.shape[0] == width and not (pattern != pattern.T).nnz:
            square += pattern
        else:
            rows.append(pattern)
    stacked = scipy.sparse.vstack(rows)
    corner = scipy.sparse.eye_array(stacked.shape[0])
    return scipy.sparse.block_array([[square, stacked.T], [None, corner]], format="csr")
