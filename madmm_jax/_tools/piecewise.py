"""Run a program with its long vectors in pieces, so that no device holds one whole."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from chex import ArrayTree
from jax import Array
from jax.extend import core
from jax.tree_util import KeyPath

from .jax_internals import (
    Atom,
    Jaxpr,
    as_jaxpr,
    evaluate,
    inlined,
    opened,
    scan_body,
    type_of,
)
from .mesh import LONG
from .piece_rules import is_apart, is_long, on_pieces
from .pieces import InPieces, Layout, Vector, agreed, finest, laid_out, layout_of, whole

T = TypeVar("T")
Vectors = list[Vector]
Layouts = list[Layout | None]
"""None for a value that is not long."""

_MOST_PASSES = 4  # over a loop's body, until its layouts settle; it then takes those that it has


def run_in_pieces(platform: str | None, jaxpr: Jaxpr, *args: Array) -> list[Array]:
    return list(map(whole, _Run(platform).of(jaxpr, args)))


def leaving_apart(
    function: Callable[..., T], may_be_apart: Callable[[KeyPath], bool], *args: Array
) -> T:
    """`function(*args)`, with `InPieces` for those results that `run_in_pieces` would have to join.

    `may_be_apart` is given the path of each.
    """
    jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves, structure = jax.tree.flatten_with_path(result)
    wanted = [is_long(leaf.shape) and may_be_apart(path) for path, leaf in leaves]
    outputs: Sequence[Any] = evaluate(jaxpr, *args)
    if any(wanted):
        run = _Run(jax.default_backend())
        found = map(run.layout, jax.eval_shape(lambda *args: run.of(jaxpr, args), *args))
        outputs = [
            laid_out(x, layout) if is_wanted and layout and layout != layout_of(x) else x
            for x, layout, is_wanted in zip(outputs, found, wanted, strict=True)
        ]
    return jax.tree.unflatten(structure, outputs)


class _Run:
    def __init__(self, platform: str | None) -> None:
        self._platform = platform
        self._by_length: dict[int, set[Layout]] = {}
        self._settled: dict[core.JaxprEqn, Layouts] = {}

    def of(self, traced: Jaxpr, args: Sequence[Vector]) -> Vectors:
        jaxpr, constants = opened(traced)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

        def read(atom: Atom) -> Vector:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            with jax.named_scope(str(eqn.source_info.name_stack) or "pieces"):
                results = self._results(eqn, list(map(read, eqn.invars)), jaxpr)
            for variable, x in zip(eqn.outvars, results, strict=True):
                values[variable] = x if is_long(type_of(variable).shape) else whole(x)
                if isinstance(x, InPieces) and x.layout != (x.shape[-1:],):
                    self._by_length.setdefault(x.shape[-1], set()).add(x.layout)
        return list(map(read, jaxpr.outvars))

    def layout(self, value: Vector) -> Layout | None:
        """Its own; or, if it has none, what the others of its length agree on."""
        if not is_long(shape := jax.numpy.shape(value)):
            return None
        own = layout_of(value)
        others = self._by_length.get(shape[-1]) if own == (shape[-1:],) else None
        return (others and agreed(sorted(others))) or own

    def _known(self, value: Vector) -> InPieces:
        return laid_out(value, self.layout(value) or layout_of(value))

    def _results(self, eqn: core.JaxprEqn, operands: Vectors, like: core.Jaxpr) -> Sequence[Vector]:
        results = None
        if any(type_of(atom).size >= LONG for atom in [*eqn.invars, *eqn.outvars]):
            control = {"while": self._while, "scan": self._scan, "cond": self._cond}
            with inlined(eqn, operands, self._platform) as call:
                if call is not None:
                    return self.of(*call)
            if eqn.primitive.name in control:
                return control[eqn.primitive.name](eqn, operands)
            results = on_pieces(eqn, operands, self._known)
        if results is None:
            results = evaluate(as_jaxpr(eqn, like), *map(whole, operands))
        return results

    def _cond(self, eqn: core.JaxprEqn, operands: Vectors) -> Vectors:
        traced = [_Traced(lambda x=x: self.of(x, operands[1:])) for x in eqn.params["branches"]]
        layouts = self._finest(*(body.shapes for body in traced))
        branches = [lambda body=body: _laid_out(body(), layouts) for body in traced]
        return jax.lax.switch(operands[0], branches)  # type: ignore[arg-type]

    def _while(self, eqn: core.JaxprEqn, operands: Vectors) -> Vectors:
        of_test = eqn.params["cond_nconsts"]
        fixed = of_test + eqn.params["body_nconsts"]

        def step(state: Vectors) -> tuple[Vectors]:
            return (self.of(eqn.params["body_jaxpr"], [*operands[of_test:fixed], *state]),)

        def going(state: Vectors) -> Array:
            return whole(self.of(eqn.params["cond_jaxpr"], [*operands[:of_test], *state])[0])

        layouts, body = self._settle(eqn, step, operands[fixed:])
        first = _laid_out(operands[fixed:], layouts)
        if type_of(opened(eqn.params["cond_jaxpr"])[0].outvars[0]).shape:
            return _batched_while(going, lambda state: _laid_out(body(state)[0], layouts), first)
        return jax.lax.while_loop(going, lambda state: _laid_out(body(state)[0], layouts), first)

    def _scan(self, eqn: core.JaxprEqn, operands: Vectors) -> Vectors:
        jaxpr, carry = scan_body(eqn)
        stacked: Vectors = [
            self._known(x) if is_apart(x) and len(x.shape) > 1 else whole(x)
            for x in operands[carry.stop :]
        ]

        def step(state: Vectors, entries: Vectors) -> tuple[Vectors, Vectors]:
            results = self.of(jaxpr, [*operands[: carry.start], *state, *entries])
            others = results[len(carry) :]
            return results[: len(carry)], _laid_out(others, self._finest(others))

        def settled_step(state: Vectors, entries: Vectors) -> tuple[Vectors, Vectors]:
            state, others = body(state, entries)
            return _laid_out(state, layouts), others

        entries = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stacked)
        layouts, body = self._settle(eqn, step, operands[carry.start : carry.stop], entries)
        first = _laid_out(operands[carry.start : carry.stop], layouts)
        settings = (eqn.params[key] for key in ("length", "reverse", "unroll"))
        last, others = jax.lax.scan(settled_step, first, stacked, *settings)
        return [*last, *others]

    def _finest(self, *states: Sequence[Vector]) -> Layouts:
        layouts = ([*filter(None, map(self.layout, xs))] for xs in zip(*states, strict=True))
        return [finest(each) if each else None for each in layouts]

    def _settle(
        self, eqn: core.JaxprEqn, step: Callable[..., object], first: Vectors, *more: ArrayTree
    ) -> tuple[Layouts, "_Traced"]:
        """Layouts that a loop's step keeps, and the step. Its new state leads its results."""
        layouts = _merged(self._finest(first), self._settled.get(eqn))
        for passes in range(1, _MOST_PASSES + 1):
            state = jax.eval_shape(lambda layouts=layouts: _laid_out(first, layouts))
            body = _Traced(step, state, *more)
            finer = _merged(layouts, self._finest(body.shapes[0]))
            if finer == layouts or passes == _MOST_PASSES:
                break
            layouts = finer
        self._settled[eqn] = layouts
        return layouts, body


class _Traced:
    """A function that is traced once, to learn its results' layouts, and then replayed."""

    def __init__(self, function: Callable[..., object], *args: ArrayTree) -> None:
        self._jaxpr, self.shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def __call__(self, *args: ArrayTree) -> Any:
        results = evaluate(self._jaxpr, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


def _merged(layouts: Layouts, others: Layouts | None) -> Layouts:
    pairs = zip(layouts, others or layouts, strict=True)
    return [finest([one, other]) if one and other else None for one, other in pairs]


def _laid_out(values: Sequence[Vector], layouts: Layouts) -> Vectors:
    pairs = zip(values, layouts, strict=True)
    return [x if layout is None else laid_out(x, layout) for x, layout in pairs]


def _batched_while(going: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    """As `vmap` leaves a loop: the members lead every array, and a finished one stays as it is."""

    def masked_step(state: T) -> T:
        mask = going(state)

        def choose(new: Array, old: Array) -> Array:
            return jax.numpy.where(
                mask.reshape(*mask.shape, *[1] * (new.ndim - mask.ndim)), new, old
            )

        return jax.tree.map(choose, step(state), state)

    return jax.lax.while_loop(lambda state: going(state).any(), masked_step, first)
