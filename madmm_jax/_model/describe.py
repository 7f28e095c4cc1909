"""From a `Problem` to a `Model`: infer the shapes, check them, and trace the users' functions.

This runs on the host at every call, so it does no arithmetic.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._tools.arrays import as_data, common_dtype
from .._tools.closure import in_precision
from .._tools.space import Space
from .._tools.tree import is_traced
from ..operators import _convert
from ..operators._base import Operator, Zero
from ..prox import _custom
from ..prox._base import Prox
from ..smooth._base import Nothing, Term, as_term
from . import slips
from .model import Block, Layout, Model, Part
from .problem import Problem
from .split import Rows


@dataclasses.dataclass
class _Draft:
    """A part whose shape may not be known yet."""

    function: Prox
    operator: Any
    start: Any
    names: tuple[str, str, str]
    space: Space | None = None


def describe(problem: Problem, dtype: np.dtype | None = None) -> Model:
    """The model in `dtype`, or else in the precision of the problem's own data."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a madmm_jax.Problem, not {type(problem).__name__}")
    if isinstance(problem.A, Rows):
        dtype = common_dtype(problem) if dtype is None else dtype
        problem = problem.A.written_into(problem, dtype)
    phi = Nothing() if problem.phi is None else as_term(problem.phi, "phi")
    blocks = {"u": _drafts(problem.p, problem.A, problem.u0, ("p", "A", "u0"))}
    if any(field is not None for field in (problem.q, problem.B, problem.v0)):
        blocks["v"] = _drafts(problem.q, problem.B, problem.v0, ("q", "B", "v0"))
    slips.check_phi(problem.phi, len(blocks))
    drafts = [draft for block in blocks.values() for draft in block]
    c = None if problem.c is None else as_variable(problem.c, "c")
    own = common_dtype(phi, c, [(d.function, d.operator, d.start) for d in drafts])
    dtype = own if dtype is None else dtype

    rows = _infer_spaces(blocks, phi, c, dtype)
    parts = {name: [_part(d, rows, dtype) for d in block] for name, block in blocks.items()}
    spaces = [
        Space.product(tuple(part.space for part in block)) if several else block[0].space
        for block, several in zip(parts.values(), _has_parts(problem), strict=False)
    ]
    absent = Part(_custom.as_prox(None, "q"), Zero((rows.size, 0)), Space.array(0), ("q", "B"))
    model = Model(
        phi=phi.bind(tuple(spaces), dtype),
        u=Block(tuple(parts["u"])),
        v=Block(tuple(parts.get("v", [absent]))),
        c=0.0 if c is None else c,
        start=tuple(draft.start for draft in drafts) + (None,) * (2 - len(blocks)),
        samples=_samples(problem.samples, spaces),
        layout=Layout(spaces[0], spaces[1] if len(spaces) == 2 else None, rows),
        dtype=dtype,
    )
    # Python and NumPy scalars would otherwise differ in type, and compile separately.
    return jax.tree.map(lambda x: in_precision(x, dtype) if np.isscalar(x) else x, model)


def _has_parts(problem: Problem) -> list[bool]:
    pairs = (problem.p, problem.A), (problem.q, problem.B)
    return [any(isinstance(field, tuple) for field in pair) for pair in pairs]


def _drafts(function: Any, operator: Any, start: Any, names: tuple[str, str, str]) -> list[_Draft]:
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
        drafts.append(
            _draft(f, op, first, (f"{names[0]}[{i}]", f"{names[1]}[{i}]", f"{names[2]}[{i}]"))
        )
    return drafts


def _draft(function: Any, operator: Any, start: Any, names: tuple[str, str, str]) -> _Draft:
    slips.check_prox(function, names[0])
    return _Draft(
        _custom.as_prox(function, names[0]),
        None if operator is None else _convert.describe(operator, names[1]),
        None if start is None else as_variable(start, names[2]),
        names,
    )


def as_variable(value: Any, name: str) -> Any:
    """A list of numbers is an array; any other container is a pytree."""

    def numbers(node: Any) -> bool:
        return isinstance(node, list) and all(np.ndim(x) == 0 for x in jax.tree.leaves(node))

    return jax.tree.map(lambda leaf: as_data(leaf, name), value, is_leaf=numbers)


def _richest(spaces: list[Space]) -> Space:
    """The first space, or a later one of its size if the first is only a flat vector."""
    same = [space for space in spaces if space.size == spaces[0].size]
    return next((space for space in same if space != Space.array(space.size)), spaces[0])


def _infer_spaces(blocks: dict[str, list[_Draft]], phi: Term, c: Any, dtype: Any) -> Space:
    """Give each draft its space and bind its operator; return the space of the constraint."""
    drafts = [draft for block in blocks.values() for draft in block]
    whole = phi.space_of("w")
    rows = [] if c is None or Space.of(c) == Space.array() else [("c", Space.of(c))]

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
            found.append(Space.array(max(whole.size - sum(s.size for s in others if s), 1)))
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


def _is_scalar(described: Any) -> bool:
    return described is not None and not callable(described)


def _agree(rows: list[tuple[str, Space]]) -> Space:
    if not rows:
        return Space.array(0)
    common = _richest([space for _, space in rows])
    witness = next(name for name, space in rows if space == common)
    for name, space in rows:
        if space not in (common, Space.array(common.size)):
            raise ValueError(
                f"the constraint has shape {common} according to {witness}, "
                f"but shape {space} according to {name}"
            )
    return common


def _part(draft: _Draft, rows: Space, dtype: Any) -> Part:
    assert draft.space is not None
    operator, scale = draft.operator, getattr(draft.operator, "values", 1)
    if operator is None or (not np.ndim(scale) and not is_traced(scale) and scale == 0):
        operator = Zero((rows.size, draft.space.size))
    function = _custom.bind(draft.function, draft.space, dtype, draft.names[0])
    return Part(function, operator, draft.space, draft.names[:2])


def _samples(samples: Any, spaces: list[Space]) -> Any:
    if samples is None:
        return None
    points = [as_variable(point, "samples") for point in samples]
    size = sum(space.size for space in spaces)
    if not points or any(Space.of(point).size != size for point in points):
        kind = "points u" if len(spaces) == 1 else "pairs (u, v)"
        raise ValueError(f"samples must be a list of {kind}, each with {size} entries")
    return points
