"""Find from its operations which outputs of a function depend on which inputs.

Each array of the program gets a sparse boolean matrix, with a row for each of its entries and a
column for each input. An operation that only moves entries is run on their numbers, to see where
they go. A. Griewank and A. Walther, Evaluating derivatives, 2008, chapter 7.
"""

import enum
import functools
import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from .._tools.jax_internals import Jaxpr, called_jaxpr, opened, type_of
from .._tools.tree import is_inexact
from .walk import MOVES, walk

Pattern: TypeAlias = scipy.sparse.csr_array

_MOST_PER_INPUT = 100  # entries of a pattern; a denser one is not worth having

_ENTRYWISE = """
abs acos acosh add add_any asin asinh atan atan2 atanh cbrt clamp conj convert_element_type copy
copy_p cos cosh device_put digamma div erf erfc exp exp2 expm1 integer_pow lgamma log log1p logistic
max min mul neg polygamma pow reduce_precision rsqrt select_n sin sinh sqrt square sub tan tanh
""".split()  # noqa: SIM905
_FLAT = ["sign", "floor", "ceil", "round", "stop_gradient"]
_KEEP_ORDER = ["broadcast_in_dim", "squeeze", "is_finite", "and", "or", "not"]
_KEEP_ORDER += ["eq", "ne", "lt", "le", "gt", "ge"]
"""If the size stays as it is."""


class _Reach(enum.IntEnum):
    """Which entries of the argument an entry of an array depends on."""

    NONE = 0
    OWN = 1
    ANY = 2


class _Unknown(Exception):
    """The pattern is dense, or an operation is unfamiliar."""


class _Fact(NamedTuple):
    pattern: Pattern | None = None
    """None if the array does not vary smoothly with the inputs."""
    value: np.ndarray | None = None
    """Of an integer or boolean array that is known: it may be an index."""


def dependence(jaxpr: Jaxpr, constants: Sequence[np.ndarray | None]) -> Pattern | None:
    """The pattern of the Jacobian of the only output, in the last argument; None if it is dense.

    `constants` are the other arguments: those that hold integers, where they are known.
    """
    size = math.prod(type_of(opened(jaxpr)[0].invars[-1]).shape)
    identity = scipy.sparse.eye_array(size, dtype=bool, format="csr")
    facts = [_Fact(value=value) for value in constants] + [_Fact(identity)]
    apply = functools.partial(_apply, size=size)
    try:
        with jax.core.eval_context():
            (result,) = walk(jaxpr, facts, _constant, apply, enters=lambda _: True)
    except _Unknown:
        return None
    return result.pattern


def is_entrywise(jaxpr: Jaxpr) -> bool:
    """Whether entry i of the only output depends on entry i of the last argument alone.

    Unlike `dependence`, this takes no time or memory for each entry.
    """
    count = len(opened(jaxpr)[0].invars)
    return _keeps_entries_apart(jaxpr, [False] * (count - 1) + [True])


def acts_entrywise(eqn: core.JaxprEqn, varying: Sequence[bool]) -> bool:
    """The same of one operation, for the inputs that are marked."""
    sizes = {type_of(atom).size for atom in [*eqn.outvars, *compress(eqn.invars, varying)]}
    if len(sizes) > 1 or len(eqn.outvars) > 1:
        return False
    called = called_jaxpr(eqn)
    return _is_in_order(eqn) if called is None else _keeps_entries_apart(called, varying)


def _is_in_order(eqn: core.JaxprEqn) -> bool:
    """Whether it leaves each entry in its place, provided that the size stays as it is."""
    name = eqn.primitive.name
    if name == "reshape":
        return eqn.params["dimensions"] is None
    return name in _ENTRYWISE or name in _FLAT or name in _KEEP_ORDER


def _keeps_entries_apart(jaxpr: Jaxpr, varying: Sequence[bool]) -> bool:
    size = type_of(next(compress(opened(jaxpr)[0].invars, varying))).size

    def of_results(eqn: core.JaxprEqn, reaches: list[_Reach]) -> list[_Reach]:
        reach = max(reaches, default=_Reach.NONE)
        in_order = _is_in_order(eqn) and all(type_of(out).size == size for out in eqn.outvars)
        return [reach if in_order or reach == _Reach.NONE else _Reach.ANY] * len(eqn.outvars)

    inputs = [_Reach.OWN if varies else _Reach.NONE for varies in varying]
    (result,) = walk(jaxpr, inputs, lambda _: _Reach.NONE, of_results, enters=lambda _: True)
    return result == _Reach.OWN


def known(value: ArrayLike) -> np.ndarray | None:
    """The value, if it could serve as an index."""
    if isinstance(value, jax.core.Tracer) or np.dtype(jax.typeof(value).dtype).kind not in "iub":
        return None
    return np.asarray(value)


def _constant(value: ArrayLike) -> _Fact:
    return _Fact(value=known(value))


def _apply(eqn: core.JaxprEqn, facts: list[_Fact], size: int) -> list[_Fact]:
    name = eqn.primitive.name
    floats = any(is_inexact(var.aval) for var in eqn.outvars)
    if not floats and all(fact.value is not None for fact in facts):
        return [_Fact(value=value) for value in _run(eqn, [fact.value for fact in facts])]
    if not floats or name in _FLAT or all(fact.pattern is None for fact in facts):
        return [_Fact()] * len(eqn.outvars)
    if name in MOVES:
        return _moved(eqn, facts, size)
    result = None
    for position, fact in enumerate(facts):
        if fact.pattern is not None:
            part = _combined(_links(eqn, position, facts), fact.pattern, size)
            result = part if result is None else result + part
    return [_Fact(result)]


def _run(eqn: core.JaxprEqn, values: Sequence[np.ndarray | None]) -> list[np.ndarray]:
    results = eqn.primitive.bind(*values, **eqn.params)
    return list(map(np.asarray, results if eqn.primitive.multiple_results else [results]))


def _numbers(shape: tuple[int, ...], start: int = 0) -> np.ndarray:
    return np.arange(start, start + math.prod(shape), dtype=np.int32).reshape(shape)


def _moved(eqn: core.JaxprEqn, facts: list[_Fact], size: int) -> list[_Fact]:
    """Number the entries from 1, so that 0 stands for any that does not vary."""
    operands, patterns = [], [Pattern((1, size), dtype=bool)]
    for atom, fact in zip(eqn.invars, facts, strict=True):
        if fact.pattern is not None:
            operands.append(_numbers(type_of(atom).shape, sum(p.shape[0] for p in patterns)))
            patterns.append(fact.pattern)
        elif is_inexact(atom.aval):
            operands.append(np.zeros(type_of(atom).shape, np.int32))
        elif fact.value is not None:
            operands.append(fact.value)
        else:
            raise _Unknown
    if math.prod(type_of(eqn.outvars[0]).shape) > _MOST_PER_INPUT * size:
        raise _Unknown
    if "fill_value" in eqn.params:
        eqn = eqn.replace(params=eqn.params | {"fill_value": 0})
    table = scipy.sparse.vstack(patterns, format="csr")
    return [_Fact(_rows(table, sources.ravel())) for sources in _run(eqn, operands)]


def _rows(pattern: Pattern, index: np.ndarray) -> Pattern:
    if np.diff(pattern.indptr)[index].sum() > _MOST_PER_INPUT * pattern.shape[1]:
        raise _Unknown
    return pattern[index]


class _Links(NamedTuple):
    """Entry `targets[k]` of the output reads entry `sources[k]` of one operand."""

    targets: np.ndarray
    sources: np.ndarray
    size: int
    """Of the output's entries."""


def _links(eqn: core.JaxprEqn, position: int, facts: list[_Fact]) -> _Links:
    name, shape = eqn.primitive.name, type_of(eqn.outvars[0]).shape
    sources, targets = _numbers(type_of(eqn.invars[position]).shape), _numbers(shape)
    if name == "reduce_sum":
        targets = np.expand_dims(targets, tuple(eqn.params["axes"]))
    elif name == "dot_general":
        sources, targets = _product_links(eqn, position, sources, targets)
    elif name == "conv_general_dilated":
        return _convolution_links(eqn, position)
    elif name in ("scatter-add", "scatter") and position == 2:
        targets = _scatter_targets(eqn, facts[1].value, targets)
    elif name not in [*_ENTRYWISE, "scatter-add", "scatter"]:
        raise _Unknown
    both = np.broadcast_shapes(targets.shape, sources.shape)
    if math.prod(both) > _MOST_PER_INPUT * max(targets.size, sources.size):
        raise _Unknown
    targets, sources = (np.broadcast_to(x, both).ravel() for x in (targets, sources))
    return _Links(targets[targets >= 0], sources[targets >= 0], math.prod(shape))


def _combined(links: _Links, pattern: Pattern, size: int) -> Pattern:
    read = _rows(pattern, links.sources).tocoo()
    places = links.targets[read.row], read.col
    return scipy.sparse.coo_array((read.data, places), (links.size, size)).tocsr()


def _product_links(
    eqn: core.JaxprEqn, position: int, sources: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lay both out along the axes batch, left, right and contracted."""
    contracted, batch = (list(axes[position]) for axes in eqn.params["dimension_numbers"])
    free = [axis for axis in range(sources.ndim) if axis not in contracted + batch]
    groups = [math.prod(sources.shape[axis] for axis in axes) for axes in (batch, free)]
    sources = sources.transpose(batch + free + contracted).reshape(*groups, -1)
    if position == 0:
        return sources[:, :, None], targets.reshape(*groups, -1, 1)
    return sources[:, None], targets.reshape(groups[0], -1, groups[1], 1)


def _convolution_links(eqn: core.JaxprEqn, position: int) -> _Links:
    """Convolve the entries' numbers with each unit kernel."""
    shape, kernel = (type_of(atom).shape for atom in eqn.invars)
    if position == 1 or math.prod(kernel) > _MOST_PER_INPUT or math.prod(shape) >= 2**24:
        raise _Unknown
    numbers = _numbers(shape, 1).astype(np.float32)
    eqn = eqn.replace(params=eqn.params | {"preferred_element_type": None})
    units = np.eye(math.prod(kernel), dtype=np.float32).reshape(-1, *kernel)
    read = np.stack([_run(eqn, [numbers, unit])[0].ravel() for unit in units]).round().astype(int)
    return _Links(np.nonzero(read)[1], read[read > 0] - 1, read.shape[1])


def _scatter_targets(
    eqn: core.JaxprEqn, index: np.ndarray | None, numbers: np.ndarray
) -> np.ndarray:
    """Where each update goes, or -1: the transpose of a scatter is the matching gather."""
    if index is None:
        raise _Unknown
    keys = "dimension_numbers", "indices_are_sorted", "unique_indices", "mode"

    def scatter(updates: Array) -> Array:
        zeros = np.zeros(numbers.shape, np.float32)
        return jax.lax.scatter_add(zeros, index, updates, **{k: eqn.params[k] for k in keys})

    if numbers.size >= 2**24:
        raise _Unknown
    updates = jax.ShapeDtypeStruct(type_of(eqn.invars[2]).shape, np.float32)
    (gathered,) = jax.linear_transpose(scatter, updates)((numbers + 1).astype(np.float32))
    return np.asarray(gathered).astype(int) - 1
