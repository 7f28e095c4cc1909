"""Users' own proximal maps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.aliases import FunctionLike
from .._tools.arrays import epsilon
from .._tools.faults import Check
from .._tools.mesh import abstractly
from .._tools.planes import from_planes, to_planes
from .._tools.reductions import inf_norm
from .._tools.space import Space, holds_complex, ravel
from .._tools.tree import as_pytree, is_a, nodes_of, static
from .._tracing.lifting import close
from ._base import Opaque, Prox, Zero, is_scalar


class Custom(Opaque):
    function: FunctionLike
    valuation: FunctionLike | None
    entrywise: bool = static()

    domain = None
    shape = ()

    @property
    def separable(self) -> bool:
        return self.entrywise

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        if self.entrywise and is_scalar(step):
            step = jax.tree.map(lambda x: jnp.full_like(x, step), z)
        point = self.function(z, step)
        if Space.of(point) != Space.of(z):
            raise ValueError(f"it maps shape {Space.of(z)} to shape {Space.of(point)}")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), point, z)

    def penalty(self, z: ArrayTree, subgradient: ArrayTree) -> Array:
        flat = ravel(z)
        if self.valuation is not None:
            return jnp.asarray(self.valuation(z), flat.dtype)
        return self._integrated(flat, Space.of(z))

    def _on_complex(self, space: Space, name: str) -> Prox:
        def prox(planes: ArrayTree, step: Array) -> ArrayTree:
            return to_planes(self.prox(from_planes(planes, space), step), space, "its result")

        def value(planes: ArrayTree) -> Array:
            assert self.valuation is not None
            return self.valuation(from_planes(planes, space))

        return custom(prox, value=None if self.valuation is None else value)

    def _integrated(self, z: Array, space: Space) -> Array:
        """f(z) - f(prox(0)), by quadrature of the subgradients that small steps reveal.

        Exactly zero for a projection, and right to about half the digits for norms and quadratics.
        """

        def flat_prox(x: Array, step: ArrayTree) -> Array:
            return ravel(self.prox(space.unravel(x), jnp.asarray(step, z.dtype)))

        origin = flat_prox(jnp.zeros_like(z), 1)
        # A step that moves z by about half its digits, whatever the weight of f.
        step = jnp.ones((), z.dtype)
        for _ in range(2):
            moved = inf_norm(flat_prox(z, step) - flat_prox(z, 0.5 * step))
            wanted = epsilon(z.dtype) ** 0.5 * inf_norm(z)
            step = jax.lax.stop_gradient(step * jnp.where(moved > 0, wanted / moved, 1e-4))

        def derivative_at(share: Array) -> Array:
            x = origin + share * (z - origin)
            return jnp.vdot(flat_prox(x, step) - flat_prox(x, 2 * step), z - origin) / step

        nodes, weights = (x.astype(z.dtype) for x in np.polynomial.legendre.leggauss(12))
        return jnp.vdot(weights / 2, jax.lax.map(derivative_at, (nodes + 1) / 2))


def custom(
    prox: Callable[[ArrayTree, ArrayTree], ArrayTree],
    *,
    value: Callable[[ArrayTree], ArrayLike] | None = None,
    separable: bool = False,
) -> Prox:
    """A user's proximal map `(z, step) -> point`, with what else is known about its function.

    `value` makes the reported objective exact. `separable` promises that `prox` acts entrywise and
    takes a `step` of z's shape, which lets the solver scale each entry.

    Args:
        prox: a JAX function that returns `argmin f(x) + |x - z|² / (2 step)`, in the shape of z.
        value: the function f itself.
        separable: whether f is a sum of functions of one entry each.
    """
    if not callable(prox) or not (value is None or callable(value)):
        raise TypeError("prox and value must be functions")
    return Custom(as_pytree(prox), None if value is None else as_pytree(value), separable)


def as_prox(f: FunctionLike | None, name: str) -> Prox:
    if f is None or isinstance(f, Prox):
        return Zero() if f is None else f
    if not callable(f):
        raise TypeError(
            f"{name} must be an entry of madmm_jax.prox or a function (z, step) -> point, "
            f"not {type(f).__name__}"
        )
    return custom(f)


def as_set(K: FunctionLike) -> Prox:
    entry = as_prox(K, "K")
    if not entry.is_set and not holds_functions(entry):
        raise TypeError("K must be a set of madmm_jax.prox, or a projection (z, step) -> point")
    return entry


def holds_functions(tree: ArrayTree) -> bool:
    return bool(nodes_of(tree, Custom))


def lacks_value(tree: ArrayTree) -> bool:
    """Whether it holds a user's prox whose function's value is not given."""
    return any(node.valuation is None for node in nodes_of(tree, Custom))


def bind(entry: Prox, space: Space, dtype: DTypeLike, name: str) -> Prox:
    """The real entry for a variable of this space, with users' functions traced."""
    if space.is_complex or holds_complex(entry):
        entry, space = entry.real_form(space, name), space.planar
    nodes, structure = jax.tree.flatten(entry, is_leaf=is_a(Custom))
    spaces = {i: space for i, node in enumerate(nodes) if isinstance(node, Custom)}
    if not spaces:
        return entry
    scalar = jax.ShapeDtypeStruct((), dtype)

    def spy(i: int) -> Prox:
        """Inside a rule, a function may see another shape than the whole entry."""
        return nodes[i]._replace(function=lambda z, step: spaces.update({i: Space.of(z)}) or z)

    try:
        if not isinstance(entry, Custom):
            spies = [spy(i) if i in spaces else x for i, x in enumerate(nodes)]
            spied = jax.tree.unflatten(structure, spies)
            abstractly(lambda z, step: spied.prox(z, step), space.abstract(dtype), scalar)
        for i, own in spaces.items():
            node, z = nodes[i], own.abstract(dtype)
            function, _ = close(node.function, z, z if node.entrywise else scalar)
            valuation = None if node.valuation is None else close(node.valuation, z)[0]
            nodes[i] = Custom(function, valuation, node.entrywise)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a JAX function (z, step) -> point for z of shape {space}: {error}"
        ) from error
    return jax.tree.unflatten(structure, nodes)


def checks(entry: Prox, z: ArrayTree, name: str) -> list[Check]:
    """Raise if the entry does not fit the variable z; return the checks of its values."""
    try:
        point = abstractly(entry.into_domain, z)
        if Space.of(point) != Space.of(z):
            raise ValueError(f"its parameters have shape {Space.of(point)}")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} does not fit a variable of shape {Space.of(z)}: {error}"
        ) from None
    return [(f"{name}: {message}", fine) for message, fine in entry.checks_on(z)]
