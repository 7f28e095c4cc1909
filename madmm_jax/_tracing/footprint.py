"""Estimate how much memory each member of a batch needs, from the program of one."""

from collections.abc import Sequence

from jax.extend import core

from .._tools.jax_internals import Jaxpr, inlined, opened, type_of
from .._tools.tree import is_inexact
from .walk import walk

_SOLVE = "run"  # the call of the loop, whose operands are the whole state of a solve


def bytes_of_a_member(jaxpr: Jaxpr, own: Sequence[bool]) -> int:
    """The most that any operation reads of values which depend on the member's `own` inputs."""
    most = 0

    def of_results(eqn: core.JaxprEqn, operands: list[bool]) -> Sequence[bool]:
        nonlocal most
        read = {id(x): type_of(x) for x, is_own in zip(eqn.invars, operands, strict=True) if is_own}
        with inlined(eqn, operands, "cpu") as call:
            is_whole = eqn.primitive.name == "custom_vmap_call" or eqn.params.get("name") == _SOLVE
            if call is not None and read and not is_whole:
                return of_program(*call)
        most = max(most, sum(kind.size * kind.dtype.itemsize for kind in read.values()))
        # Flags that are reduced over the batch, such as which rows are equalities, are shared.
        is_shared = is_whole and not any(is_inexact(x.aval) for x in eqn.outvars)
        return [bool(read) and not is_shared] * len(eqn.outvars)

    def of_program(jaxpr: Jaxpr, own: Sequence[bool]) -> list[bool]:
        return walk(jaxpr, own, lambda _: False, of_results, lambda _: False)

    results = zip(opened(jaxpr)[0].outvars, of_program(jaxpr, own), strict=True)
    return max(most, sum(type_of(x).size * type_of(x).dtype.itemsize for x, _ in results))
