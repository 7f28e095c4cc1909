"""Entries of the catalogue for complex variables, as real entries on their planes.

A function of the moduli alone keeps each phase, and applies its real prox to the moduli. A function
of the spectrum of Z = X + iY acts on [[X, -Y], [Y, X]], which has each of Z's values twice.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.faults import Check
from .._tools.matrices import embedded
from .._tools.planes import complex_on_real, from_planes, to_planes
from .._tools.space import Space, holds_complex, ravel
from .._tools.tree import is_traced, static
from ._base import Prox, Reduce, Zero
from ._custom import Custom
from ._custom import bind as bind_real
from ._entrywise import L1, ElasticNet, Huber, SquaredL2
from ._norms import L2, GroupLasso, L2Ball, LInf
from ._polyhedra import Affine, Box, Hyperplane, L1Ball, LInfBall
from ._rules import AlongAxis, Conjugate, Distance, PlusQuadratic, Scale, SeparableSum, Shift
from ._spectral import MatrixBall, NegativeLogDet, Nuclear, Semidefinite
from ._symmetric import Symmetric

_OF_MODULI = L1, ElasticNet, Huber, SquaredL2, L2, LInf, GroupLasso, L2Ball, L1Ball, LInfBall
_OF_SPECTRUM = Nuclear, MatrixBall, Semidefinite, NegativeLogDet, Symmetric


class RealForm(Prox):
    """An entry that stands for `inner` on a complex variable, and is a set if that is."""

    inner: Prox
    space: Space = static()

    shape = ()

    @property
    def is_set(self) -> bool:
        return self.inner.is_set

    @property
    def domain(self) -> Prox | None:
        domain = self.inner.domain
        return domain if domain is None or isinstance(domain, Zero) else self._replace(inner=domain)

    def checks(self) -> list[Check]:
        return self.inner.checks()


class OnModuli(RealForm):
    def _each(
        self, on_planes: Callable[..., Array], on_real: Callable[..., Array], *trees: Any
    ) -> Any:
        """Apply one function to the complex arrays of the trees, and another to the real ones."""
        leaves = zip(*map(self.space.structure.flatten_up_to, trees), strict=True)
        return self.space.structure.unflatten(
            (on_planes if i in self.space.complex_leaves else on_real)(*arrays)
            for i, arrays in enumerate(leaves)
        )

    def _moduli(self, z: ArrayTree) -> Any:
        return self._each(_modulus, lambda x: x, z)

    def _with_moduli(self, z: ArrayTree, change: Callable[[Any], Any]) -> Any:
        old = self._moduli(z)
        return self._each(lambda x, r, s: x * (s / r)[None], lambda x, r, s: s, z, old, change(old))

    def prox(self, z: ArrayTree, step: ArrayTree) -> ArrayTree:
        return self._with_moduli(z, lambda moduli: self.inner.prox(moduli, step))

    def tie(self, values: ArrayTree, reduce: Reduce) -> ArrayTree:
        def joint(pairs: Array) -> Array:
            return jax.vmap(reduce, 1)(pairs.reshape(2, -1)).reshape(pairs.shape[1:])

        tied = self.inner.tie(self._each(joint, lambda x: x, values), reduce)
        return self._each(lambda x: jnp.stack([x, x]), lambda x: x, tied)

    def scaled_prox(self, z: ArrayTree, steps: ArrayTree) -> ArrayTree:
        own = self._each(lambda x: x[0], lambda x: x, steps)
        return self._with_moduli(z, lambda moduli: self.inner.scaled_prox(moduli, own))

    def penalty(self, z: ArrayTree, slope: ArrayTree) -> Array:
        return self.inner.penalty(self._moduli(z), self._moduli(slope))

    def recession(self, direction: ArrayTree) -> ArrayTree:
        return self._with_moduli(direction, self.inner.recession)

    def support(self, y: ArrayTree) -> Array:
        return self.inner.support(self._moduli(y))


def _modulus(planes: Array) -> Array:
    """At zero a tiny number instead, at which a prox shows its slope and the phase is defined."""
    square = planes[0] ** 2 + planes[1] ** 2
    tiny = float(jnp.finfo(planes.dtype).tiny) ** 0.8
    return jnp.sqrt(jnp.where(square < tiny, tiny, square))


class OnEmbedding(RealForm):
    """`inner` acts on the real matrix of twice the order, on which it has twice the value."""

    def _prox(self, z: Array, step: Array) -> Array:
        return _planes(self.inner.prox(_embedded(z), step))

    def _penalty(self, z: Array) -> Array:
        return self.inner._penalty(_embedded(z)) / 2

    def _recession(self, direction: Array) -> Array:
        return _planes(self.inner.recession(_embedded(direction)))

    def _support(self, y: Array) -> Array:
        return self.inner.support(_embedded(y)) / 2


def _embedded(planes: Array) -> Array:
    if planes.ndim != 3:
        raise ValueError(f"needs a matrix, not shape {planes.shape[1:]}")
    return embedded(*planes)


def _planes(matrix: Array) -> Array:
    (X, minus_Y), (Y, X_again) = (jnp.split(half, 2, axis=1) for half in jnp.split(matrix, 2))
    return jnp.stack([X + X_again, Y - minus_Y]) / 2


class Point(Box):
    """What is left of a box on complex numbers, which have no order: its bounds must be equal."""

    def checks(self) -> list[Check]:
        return [(_NO_ORDER, self.lower == self.upper), *super().checks()]


_NO_ORDER = (
    "complex numbers have no order, so a box on them must be an equality, box(b, b). "
    "Use linf_ball for the moduli, jnp.real as the map, or a real start for a real variable"
)


def bind(entry: Prox, space: Space, dtype: DTypeLike, name: str) -> Prox:
    """The real entry for a variable of this space, with users' functions traced."""
    if space.is_complex or holds_complex(entry):
        entry = real_form(entry, space, name)
    return bind_real(entry, space.planar, dtype, name)


def real_form(entry: Prox, space: Space, name: str) -> Prox:
    """The entry for `space.planar` that means what `entry` means on this space."""
    if isinstance(entry, SeparableSum):
        parts = entry._map(lambda f, x: real_form(f, Space.of(x), name), space.abstract(np.float32))
        return SeparableSum(parts)
    if not space.is_complex:
        if _has_complex_parameters(entry):
            raise TypeError(complex_on_real(name))
        return entry
    if isinstance(entry, Zero):
        return entry
    if _is_of_moduli(entry):
        return OnModuli(entry, space)
    if isinstance(entry, _OF_SPECTRUM) and space.is_array:
        if isinstance(entry, MatrixBall) and isinstance(entry.inner, L1Ball):
            entry = MatrixBall(L1Ball(2 * entry.inner.radius))
        return OnEmbedding(entry, space)
    if isinstance(entry, Scale | Conjugate | Distance | Shift | PlusQuadratic):
        return _rule(entry._replace(inner=real_form(entry.inner, space, name)), space, name)
    if isinstance(entry, Box):
        return _point(entry, space, name)
    if (isinstance(entry, Affine) or type(entry) is Hyperplane) and space.is_array:
        return _affine(entry, space)
    if isinstance(entry, Custom):
        return _custom(entry, space)
    raise TypeError(
        f"{name}: {type(entry).__name__} is not defined for complex numbers. "
        "Apply it to a real map of the variable, such as jnp.real."
    )


def _has_complex_parameters(entry: Prox) -> bool:
    """What a user's function captures is its own affair."""
    return holds_complex(
        [
            leaf
            for leaf in jax.tree.leaves(entry, is_leaf=lambda node: isinstance(node, Custom))
            if not isinstance(leaf, Custom)
        ]
    )


def _is_of_moduli(entry: Prox) -> bool:
    if isinstance(entry, AlongAxis):
        return _is_of_moduli(entry.inner)
    return isinstance(entry, _OF_MODULI)


def _rule(rule: Prox, space: Space, name: str) -> Prox:
    if isinstance(rule, Shift):
        return rule._replace(offset=to_planes(rule.offset, space, f"the offset of {name}"))
    if isinstance(rule, PlusQuadratic):
        gradient = jax.tree.map(lambda g: g.conjugate(), rule.linear)  # of Re(sum(g * x))
        return rule._replace(linear=to_planes(gradient, space, f"g of {name}"))
    return rule


def _point(box: Box, space: Space, name: str) -> Prox:
    if not is_traced(box) and not np.all(box.lower == box.upper):
        raise ValueError(f"{name}: {_NO_ORDER}")
    lower, upper = (to_planes(b, space, f"a bound of {name}") for b in (box.lower, box.upper))
    return Point(lower, upper) if space.is_array else Point(ravel(lower), ravel(upper))


def _affine(entry: Any, space: Space) -> Prox:
    if isinstance(entry, Hyperplane):
        row = jnp.broadcast_to(entry.normal, space.shapes[0]).reshape(1, -1)
        entry = Affine(row, row.conj().T / jnp.vdot(row, row).real, entry.offset)
    matrix, inverse = (embedded(M.real, M.imag) for M in (entry.matrix, entry.inverse))
    offset = jnp.broadcast_to(entry.offset, len(entry.matrix))
    return Affine(matrix, inverse, jnp.append(offset.real, offset.imag))


def _custom(entry: Custom, space: Space) -> Prox:
    def prox(planes: Any, step: Array) -> ArrayTree:
        point = entry.prox(from_planes(planes, space), step)
        return to_planes(point, space, "its result")

    def value(planes: Any) -> Array:
        return entry.valuation(from_planes(planes, space))

    partial = jax.tree_util.Partial
    return Custom(partial(prox), None if entry.valuation is None else partial(value), False)


def call(entry: Prox, z: ArrayTree, step: ArrayTree) -> Any:
    """What calling an entry does for a complex z."""
    real, planes, space = _on_planes(entry, z)
    return from_planes(real(planes, step), space)


def value(entry: Prox, z: ArrayTree) -> Array:
    real, planes, _ = _on_planes(entry, z)
    return real.value(planes)


def _on_planes(entry: Prox, z: ArrayTree) -> tuple[Prox, Any, Space]:
    z = jnp.asarray(z) if isinstance(z, list) and np.isscalar(jax.tree.leaves(z)[0]) else z
    space = Space.of(z) if holds_complex(z) else Space.of(z).as_complex
    return real_form(entry, space, "the entry"), to_planes(z, space, "z"), space
