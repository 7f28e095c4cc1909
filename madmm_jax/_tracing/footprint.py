"""Estimate how much memory each member of a batch needs, from the program of one."""

import weakref
from collections.abc import Iterable, Sequence

from jax.extend import core

from .._tools.jax_internals import Atom, Jaxpr, inlined, opened, type_of
from .._tools.tree import is_inexact
from .walk import walk

_LOOP = "run"  # the call whose operands are the whole state of a solve
_known: weakref.WeakKeyDictionary[core.Jaxpr, dict[tuple[bool, ...], tuple[list[bool], int]]] = (
    weakref.WeakKeyDictionary()
)


def bytes_of_a_member(jaxpr: Jaxpr, own: Sequence[bool]) -> int:
    """The most that any operation reads of values which depend on the member's `own` inputs."""
    return max(_of_program(jaxpr, own)[1], _bytes(opened(jaxpr)[0].outvars))


def _bytes(atoms: Iterable[Atom]) -> int:
    return sum(
        type_of(x).size * type_of(x).dtype.itemsize for x in {id(x): x for x in atoms}.values()
    )


def _of_program(jaxpr: Jaxpr, own: Sequence[bool]) -> tuple[list[bool], int]:
    """With which of its results are the member's own."""
    sizes = [0]

    def of_results(eqn: core.JaxprEqn, operands: list[bool]) -> Sequence[bool]:
        is_whole = eqn.primitive.name == "custom_vmap_call" or eqn.params.get("name") == _LOOP
        with inlined(eqn, operands, "cpu") as call:
            if call is not None and any(operands) and not is_whole:
                results, size = _of_program(*call)
                sizes.append(size)
                return results
        sizes.append(_bytes(x for x, is_own in zip(eqn.invars, operands, strict=True) if is_own))
        # Flags that are reduced over the batch, such as which rows are equalities, are shared.
        is_shared = is_whole and not any(is_inexact(x.aval) for x in eqn.outvars)
        return [any(operands) and not is_shared] * len(eqn.outvars)

    known = _known.setdefault(opened(jaxpr)[0], {})
    if (key := tuple(own)) not in known:
        known[key] = walk(jaxpr, own, lambda _: False, of_results, lambda _: False), max(sizes)
    return known[key]
