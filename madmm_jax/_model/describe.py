"""From a `Problem` to a `Model`: infer the shapes, check them, and trace the users' functions.

This runs on the host at every call, so it does no arithmetic on the data.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import numpy as np
from chex import ArrayTree
from jax.typing import DTypeLike

from .._tools.aliases import FunctionLike, MatrixLike
from .._tools.arrays import as_data, cast, common_dtype
from .._tools.planes import flat_planes
from .._tools.space import Space, holds_complex
from .._tools.tree import is_traced
from ..operators import _convert
from ..operators._base import Described, Operator, ZeroMap
from ..prox import _custom
from ..prox._base import Prox
from ..smooth._base import Nothing, Term, as_term
from ..smooth._recognised import recognised
from . import mistakes, symmetry
from .model import Block, Layout, Model, Part
from .problem import Problem
from .sparsity import fills_in
from .split import PendingRows

T = TypeVar("T")
_Names = tuple[str, str, str]


@dataclasses.dataclass
class _Draft:
    """A part whose shape may not be known yet."""

    function: Prox
    operator: Any
    start: ArrayTree
    names: _Names
    space: Space | None = None
    symmetric: symmetry.Spans = frozenset()

    @property
    def known(self) -> Space:
        assert self.space is not None
        return self.space


def describe(problem: Problem, dtype: np.dtype | None = None) -> Model:
    """The model in `dtype`, or else in the precision of the problem's own data."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a madmm_jax.Problem, not {type(problem).__name__}")
    if not isinstance(problem.A, PendingRows):
        return _with_fill(_describe(problem, dtype), penalties=False)
    dtype = common_dtype(problem) if dtype is None else dtype
    problem, right_side = problem.A.written_into(problem, dtype)
    model = _describe(problem, dtype)._replace(c=_with_typed_scalars(right_side, dtype))
    return _with_fill(model, penalties=right_side.copies == ())


def _with_fill(model: Model, penalties: bool) -> Model:
    smooth = Block(tuple(part for part in model.kept.parts if part.is_smooth))
    data, penalties = (model.phi, smooth), penalties and not model.is_sampled
    return model._replace(fills_in=True) if fills_in(data, smooth.size, penalties) else model


def _describe(problem: Problem, dtype: np.dtype | None) -> Model:
    phi = Nothing() if problem.phi is None else as_term(problem.phi, "phi")
    blocks = {"u": _drafts(problem.p, problem.A, problem.u0, ("p", "A", "u0"))}
    if any(field is not None for field in (problem.q, problem.B, problem.v0)):
        blocks["v"] = _drafts(problem.q, problem.B, problem.v0, ("q", "B", "v0"))
    mistakes.check_phi(problem.phi, len(blocks))
    drafts = [draft for block in blocks.values() for draft in block]
    c = None if problem.c is None else as_variable(problem.c, "c")
    own = common_dtype(phi, c, [(d.function, d.operator, d.start) for d in drafts])
    dtype = own if dtype is None else dtype

    rows = _infer_spaces(blocks, phi, c, dtype)
    c = 0.0 if c is None else flat_planes(c, rows, "c")
    spaces = [
        Space.product(tuple(draft.known for draft in block)) if several else block[0].known
        for block, several in zip(blocks.values(), _has_parts(problem), strict=False)
    ]
    phi = phi.bind(tuple(spaces), dtype)
    symmetric = _find_symmetric(phi, drafts)
    parts = {name: [_part(d, rows, dtype) for d in block] for name, block in blocks.items()}
    absent = Part(_custom.as_prox(None, "q"), ZeroMap((rows.size, 0)), Space.array(0), ("q", "B"))
    model = Model(
        phi=recognised(symmetry.as_meant(phi, symmetric, dtype), dtype),
        u=Block(tuple(parts["u"])),
        v=Block(tuple(parts.get("v", [absent]))),
        c=c,
        start=tuple(map(_start, drafts)) + (None,) * (2 - len(blocks)),
        samples=_samples(problem.samples, spaces),
        layout=Layout(spaces[0], spaces[1] if len(spaces) == 2 else None, rows),
        dtype=dtype,
        has_constant=problem.c is not None,
    )
    return _with_typed_scalars(model, dtype)


def _with_typed_scalars(tree: T, dtype: np.dtype) -> T:
    """Python and NumPy scalars would otherwise differ in type, and compile separately."""
    return jax.tree.map(
        lambda x: cast(x, dtype) if isinstance(x, (float, np.floating)) else x, tree
    )


def _has_parts(problem: Problem) -> list[bool]:
    pairs = (problem.p, problem.A), (problem.q, problem.B)
    return [any(isinstance(field, tuple) for field in pair) for pair in pairs]


def _drafts(function: Any, operator: Any, start: ArrayTree, names: _Names) -> list[_Draft]:
    fields = function, operator, start
    if not isinstance(function, tuple) and not isinstance(operator, tuple):
        return [_draft(function, operator, start, names)]
    lengths = {len(f) if isinstance(f, tuple) else 0 for f in fields if f is not None}
    if len(lengths) > 1 or 0 in lengths:
        raise ValueError(
            "{}, {} and {} must be tuples of one length, for a block of parts".format(*names)
        )
    drafts = []
    for i in range(lengths.pop()):
        f, op, first = (None if field is None else field[i] for field in fields)
        own = f"{names[0]}[{i}]", f"{names[1]}[{i}]", f"{names[2]}[{i}]"
        drafts.append(_draft(f, op, first, own))
    return drafts


def _draft(
    function: FunctionLike | None, operator: MatrixLike, start: ArrayTree, names: _Names
) -> _Draft:
    mistakes.check_prox(function, names[0])
    return _Draft(
        _custom.as_prox(function, names[0]),
        None if operator is None else _convert.describe(operator, names[1]),
        None if start is None else as_variable(start, names[2]),
        names,
    )


def as_variable(value: ArrayTree, name: str) -> ArrayTree:
    """A list of numbers is an array; any other container is a pytree."""

    def numbers(node: ArrayTree) -> bool:
        return isinstance(node, list) and all(np.ndim(x) == 0 for x in jax.tree.leaves(node))

    convert = functools.partial(as_data, name=name, allow_complex=True)
    return jax.tree.map(convert, value, is_leaf=numbers)


def _richest(spaces: list[Space]) -> Space:
    """The first space, or a later one of its size if the first is only a flat vector."""
    same = [space for space in spaces if space.entries == spaces[0].entries]
    return next((space for space in same if space.as_real != Space.array(space.entries)), spaces[0])


def _infer_spaces(
    blocks: dict[str, list[_Draft]], phi: Term, c: ArrayTree, dtype: DTypeLike
) -> Space:
    """Give each draft its space and bind its operator; return the space of the constraint."""
    drafts = [draft for block in blocks.values() for draft in block]
    whole = phi.space_of("w")
    rows = [] if c is None or Space.of(c).as_real == Space.array() else [("c", Space.of(c))]
    has_complex_data = holds_complex(phi, c, [(d.function, d.operator) for d in drafts])

    def clues(name: str, draft: _Draft) -> list[Space]:
        if draft.start is not None:
            return [Space.of(draft.start)]
        others = [other.space for other in drafts if other is not draft]
        found = [
            draft.operator.source if isinstance(draft.operator, Operator) else None,
            _richest([s for _, s in rows]) if rows and _is_scalar(draft.operator) else None,
            phi.space_of(name) if len(blocks[name]) == 1 else None,
            None if others else whole,
        ]
        if whole is not None and others and None not in others:
            found.append(Space.array(max(whole.entries - sum(s.entries for s in others if s), 1)))
        return [space for space in found if space is not None]

    # Each pass may reveal what another part needs. Parameters of a prox may broadcast, so they
    # are believed only when nothing else is left.
    for trust_prox in [False] * len(drafts) + [True] * len(drafts):
        for name, block in blocks.items():
            for draft in block:
                if draft.space is not None:
                    continue
                found, shape = clues(name, draft), draft.function.shape
                if shape and draft.start is None and (found or trust_prox):
                    found.append(Space.array(*shape))
                if found:
                    draft.space = _richest(found)
                    if draft.start is None:
                        draft.space = _real_or_complex(draft, rows, has_complex_data)
                    if draft.operator is not None:
                        bound = _convert.bind(draft.operator, draft.space, dtype, draft.names[1])
                        draft.operator = bound
                        rows.append((draft.names[1], bound.target))
    for draft in drafts:
        if draft.space is None:
            raise ValueError(f"{draft.names[2]} is needed: nothing else gives its variable's shape")
    if c is not None and all(draft.operator is None for draft in drafts):
        raise ValueError("c is given, but neither A nor B")
    return _agree(rows)


def _real_or_complex(draft: _Draft, rows: list[tuple[str, Space]], has_complex_data: bool) -> Space:
    """A variable with no start is what the constraint is so far, or else what the data are."""
    images = [space for name, space in rows if name != "c"]
    if draft.operator is None or not images:
        return draft.known.as_complex if has_complex_data else draft.known
    if _is_scalar(draft.operator) and images[0].as_real == draft.known.as_real:
        return images[0]
    return draft.known.as_complex if images[0].is_complex else draft.known.as_real


def _is_scalar(described: Described | None) -> bool:
    return described is not None and not callable(described)


def _agree(rows: list[tuple[str, Space]]) -> Space:
    if not rows:
        return Space.array(0)
    common = _richest([space for _, space in rows])
    witness = next(name for name, space in rows if space == common)
    for name, space in rows:
        if space.as_real not in (common.as_real, Space.array(common.entries)):
            raise ValueError(_disagreement((witness, common), (name, space)))
    # A real c suits complex rows, so the operators alone say which are complex.
    first, *others = [(name, space) for name, space in rows if name != "c"]
    if first[1].structure == common.structure:
        common = dataclasses.replace(common, complex_leaves=first[1].complex_leaves)
    else:
        common = common.as_complex if first[1].is_complex else common.as_real
    for name, space in [first, *others]:
        flattened = space.is_complex and len(space.shapes) != len(common.shapes)
        if space.size != common.size or flattened:
            raise ValueError(_disagreement(first if others else (witness, common), (name, space)))
    return common


def _disagreement(first: tuple[str, Space], second: tuple[str, Space]) -> str:
    return (
        f"the constraint has shape {first[1]} according to {first[0]}, "
        f"but shape {second[1]} according to {second[0]}"
    )


def _find_symmetric(phi: Term, drafts: list[_Draft]) -> symmetry.Spans:
    """Tell each draft which of its matrices phi makes symmetric; return all that are so."""
    read, found, offset = symmetry.read_as_symmetric(phi), frozenset[range](), 0
    for draft in drafts:
        own = symmetry.shifted(read, -offset)
        draft.symmetric = symmetry.with_symmetric_start(own, draft.known, draft.start)
        kept = symmetry.kept_symmetric(draft.function, draft.known)
        found |= symmetry.shifted(draft.symmetric | kept, offset)
        offset += draft.known.size
    return found


def _part(draft: _Draft, rows: Space, dtype: DTypeLike) -> Part:
    operator, scale = draft.operator, getattr(draft.operator, "values", 1)
    if operator is None or (not np.ndim(scale) and not is_traced(scale) and scale == 0):
        operator = ZeroMap((rows.size, draft.known.size))
    space, name = draft.known, draft.names[0]
    function = symmetry.bind_prox(draft.function, space, draft.symmetric, draft.start, dtype, name)
    return Part(function, operator, draft.known.planar, draft.names[:2])


def _start(draft: _Draft) -> ArrayTree:
    return None if draft.start is None else flat_planes(draft.start, draft.known, draft.names[2])


def _samples(samples: ArrayTree, spaces: list[Space]) -> ArrayTree:
    if samples is None:
        return None
    points = [as_variable(point, "samples") for point in samples]
    size = sum(space.size for space in spaces)
    if not points or any(Space.of(point).size != size for point in points):
        kind = "points u" if len(spaces) == 1 else "pairs (u, v)"
        raise ValueError(f"samples must be a list of {kind}, each with {size} entries")
    return [flat_planes(point, Space.of(point), "samples") for point in points]
