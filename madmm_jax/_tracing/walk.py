"""The forward pass over a traced program that every analysis here shares."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from jax.extend import core
from jax.typing import ArrayLike

from .._tools.jax_internals import Atom, Jaxpr, called_jaxpr, called_name, opened

Fact = TypeVar("Fact")

MOVES = frozenset(
    """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev slice
    split squeeze stack tile transpose unstack""".split()  # noqa: SIM905
)
"""The operations that only move entries."""
BILINEAR = frozenset(["mul", "dot_general", "conv_general_dilated", "bcoo_dot_general"])
_WITH_RULES = frozenset(["logaddexp", "_logsumexp_impl"])


def is_plain_call(eqn: core.JaxprEqn) -> bool:
    """Whether it is a call whose body also gives its derivative."""
    return eqn.primitive.name in ("jit", "remat2")


def name_of(eqn: core.JaxprEqn) -> str:
    """The primitive's; or the called function's, if that is jitted or one of JAX's own."""
    name = called_name(eqn)
    return name if name in _WITH_RULES or eqn.primitive.name == "jit" else eqn.primitive.name


def needed_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """Those that its results depend on."""
    needed, found = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            found.append(eqn)
            needed.update(atom for atom in eqn.invars if isinstance(atom, core.Var))
    return found[::-1]


def walk(
    jaxpr: Jaxpr,
    inputs: Sequence[Fact],
    of_constant: Callable[[ArrayLike], Fact],
    of_results: Callable[[core.JaxprEqn, list[Fact]], Sequence[Fact]],
    enters: Callable[[core.JaxprEqn], bool] = is_plain_call,
) -> list[Fact]:
    """From a fact about each input to one about each output. It goes into the calls it `enters`."""
    body, constants = opened(jaxpr)
    given = [*map(of_constant, constants), *inputs]
    facts = dict(zip([*body.constvars, *body.invars], given, strict=True))

    def read(atom: Atom) -> Fact:
        return of_constant(atom.val) if isinstance(atom, core.Literal) else facts[atom]

    for eqn in body.eqns:
        operands, called = list(map(read, eqn.invars)), called_jaxpr(eqn)
        if called is not None and enters(eqn):
            results: Sequence[Fact] = walk(called, operands, of_constant, of_results, enters)
        else:
            results = of_results(eqn, operands)
        facts.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, body.outvars))
