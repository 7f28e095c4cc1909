"""Cut a scalar function into summands `outer(linear(x) + offset)`, and check that they add up."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import DTypeLike

from .._tools.arrays import noise
from .._tools.reductions import inf_norm
from .._tools.space import Space, identities, ravel
from .._tools.tree import all_finite, bundle
from .._tools.vectors import join, spans
from . import affine
from .closure import Closure
from .derived import (
    Derived,
    Trial,
    agree,
    can_be_tried,
    generic_point,
    once_for_each_program,
    shapes_of,
)
from .intervals import Interval, Unbounded, second_derivatives
from .spelling import respelt
from .summands import AsSum, Group, Kind

_MOST_SUMMANDS = 8  # each is compiled apart, so a loop that Python unrolled is better left whole
_MOST_OPERATIONS = 2_000  # beyond, reading them would add much to the first call

Blocks = tuple[Space, ...]


class CutSummand(NamedTuple):
    """A summand. Its programs take their data from the respelt function."""

    kind: Kind
    degree: float
    blocks: tuple[int, ...]
    """The arguments that it reads."""
    outer: Derived
    """Of those, if there is no map."""
    linear: Derived | None = None
    """Of that one argument, or of a tuple of them."""
    image: Space | None = None
    offset: Derived | None = None
    curvature: Derived | None = None
    """The diagonals, below and above, that bound the Hessians of `outer`."""


class _Reading(NamedTuple):
    respelt: Derived
    parts: list[CutSummand]
    trial: Trial


def parts_of(
    function: Closure, blocks: Blocks, dtype: DTypeLike
) -> tuple[Closure, list[CutSummand]]:
    """The function from which they take their data, and its summands; none unless it is sure."""
    reading = _read(function, blocks, np.dtype(dtype))
    if reading is None:
        return function, []
    is_right, bounded = reading.trial(function)
    pairs = zip(reading.parts, bounded, strict=True)
    parts = [part if holds else part._replace(curvature=None) for part, holds in pairs]
    return reading.respelt(function), parts if is_right else []


@once_for_each_program
def _read(function: Closure, blocks: Blocks, dtype: np.dtype) -> _Reading | None:
    is_long = len(function.program.jaxpr.eqns) > _MOST_OPERATIONS
    if any(block.is_complex for block in blocks) or is_long or not can_be_tried(function):
        return None
    abstract = [block.abstract(dtype) for block in blocks]
    normal = Derived.of(function, respelt, *abstract)
    own = shapes_of(normal(function))
    groups = AsSum(own).groups()
    if not 0 < len(groups) <= _MOST_SUMMANDS or [group.kind for group in groups] == [Kind.OTHER]:
        return None
    parts = [_part(own, group, i == 0, blocks, dtype) for i, group in enumerate(groups)]
    test = functools.partial(_test, normal, parts, blocks, dtype)
    return _Reading(normal, parts, Trial(function, test))


def _part(
    function: Closure, group: Group, with_constant: bool, blocks: Blocks, dtype: np.dtype
) -> CutSummand:
    read = AsSum(function)
    numbers, types = read.listing.arguments, read.listing.types
    owned = [numbers[at.start : at.stop] for at in spans(len(block.shapes) for block in blocks)]
    needed = set(read.arguments_of(group.leaves))
    used = tuple(i for i, own in enumerate(owned) if needed.intersection(own))
    arguments = [number for i in used for number in owned[i]]
    abstract = [blocks[i].abstract(dtype) for i in used]
    is_direct = group.kind != Kind.LOG_SUM_EXP and set(group.roots) <= set(arguments)
    inputs = arguments if is_direct else group.roots

    def outer(function: Closure, *given: ArrayTree) -> Array:
        own = AsSum(function)
        known = dict(zip(inputs, jax.tree.leaves(given), strict=True))
        leaves = dict(zip(group.leaves, own.listing.values(group.leaves, known), strict=True))
        return own.total(leaves) if with_constant else own.share(leaves)

    def roots(function: Closure, x: ArrayTree) -> ArrayTree:
        known = dict(zip(arguments, jax.tree.leaves(x), strict=True))
        return bundle(AsSum(function).listing.values(group.roots, known))

    degree, curvature = max(read.degrees[leaf] for leaf in group.leaves), None
    if group.roots and degree > 2:
        try:
            curvature = Derived.of(function, lambda f: _curvature(f, group, inputs))
        except Unbounded:
            curvature = None
    if is_direct:
        return CutSummand(
            group.kind, degree, used, Derived.of(function, outer, *abstract), curvature=curvature
        )
    x = bundle(abstract)
    image = bundle([jax.ShapeDtypeStruct(types[i].shape, types[i].dtype) for i in group.roots])
    linear, offset = Derived.of(function, roots, x), None
    if not affine.is_homogeneous(linear(function)):
        offset = Derived.of(function, lambda f: ravel(roots(f, jax.tree.map(jnp.zeros_like, x))))
        linear = Derived.of(
            function, lambda f, x: affine.linear_part(functools.partial(roots, f), x), x
        )
    own = Derived.of(function, outer, image)
    return CutSummand(group.kind, degree, used, own, linear, Space.of(image), offset, curvature)


def _curvature(function: Closure, group: Group, inputs: Sequence[int]) -> Interval:
    read = AsSum(function)
    weights, types = read.weights(group.leaves), read.listing.types
    totals = {i: Interval(*[read.zero(i).ravel()] * 2) for i in inputs}
    for leaf in group.leaves:
        if group.kind == Kind.SEPARABLE:
            root = read.roots[leaf]

            def of_root(function: Closure, z: Array, leaf: int = leaf, root: int = root) -> Array:
                return AsSum(function).listing.values([leaf], {root: z})[0]

            z = jax.ShapeDtypeStruct(types[root].shape, types[root].dtype)
            (own,) = second_derivatives(Derived.of(function, of_root, z)(function))
            totals[root] = totals[root].plus(own.times(weights[leaf].ravel().astype(z.dtype)))
        elif found := read.log_sum_exp(leaf):  # its Hessians lie below half the identity
            axes, shape = found.summation.eqn.params["axes"], types[found.root].shape
            each = weights[leaf].reshape([1 if i in axes else n for i, n in enumerate(shape)])
            own = Interval(0.0, 0.5).times(jnp.broadcast_to(each, shape).ravel())
            totals[found.root] = totals[found.root].plus(own)
    return Interval(*(join(*ends) for ends in zip(*totals.values(), strict=True)))


def _test(
    normal: Derived, parts: Sequence[CutSummand], blocks: Blocks, dtype: np.dtype, function: Closure
) -> tuple[Array, list[Array]]:
    """Whether they add up to the function and those with roots are convex; whose bounds hold."""
    space, own = Space.product(blocks), normal(function)
    point = generic_point(space.size, dtype)
    near = point / space.size
    points = jnp.stack([near, point, identities(space, dtype) + near, -point])

    def at(state: tuple[Array, Array, ArrayTree]) -> tuple[Array, Array, ArrayTree]:
        def total(w: Array) -> tuple[Array, ArrayTree]:
            values, verdicts = zip(
                *(_tested(part, own, space.unravel(w)) for part in parts), strict=True
            )
            return sum(values[1:], values[0]), (
                sum(map(jnp.abs, values)),
                *zip(*verdicts, strict=True),
            )

        w = points[state[0]]
        value, gradient = jax.value_and_grad(lambda w: function(*space.unravel(w)))(w)
        (found, (size, convex, bounded)), slope = jax.value_and_grad(total, has_aux=True)(w)
        right = agree(found[None], value[None].astype(dtype), size) & agree(slope, gradient)
        right &= jnp.all(jnp.stack(convex))
        return state[0] + 1, all_finite(value, gradient), (right, list(bounded))

    no = jnp.array(False)
    first = jnp.int32(0), no, (no, [no] * len(parts))
    # The first point that lies in the function's domain decides.
    _, inside, (right, bounded) = jax.lax.while_loop(
        lambda s: ~s[1] & (s[0] < len(points)), at, first
    )
    return inside & right, bounded


def _tested(
    part: CutSummand, function: Closure, blocks: Sequence[ArrayTree]
) -> tuple[Array, ArrayTree]:
    """Its value, whether it seems convex, and whether it keeps to its bounds."""
    given, outer = tuple(blocks[i] for i in part.blocks), part.outer(function)
    dtype = jax.tree.leaves(blocks)[0].dtype
    if part.linear is not None:
        given = (part.linear(function)(bundle(given)),)
    space, z = Space.of(given), ravel(given).astype(dtype)
    if part.offset is not None:
        z += part.offset(function)().astype(dtype)

    def value(z: Array) -> Array:
        return outer(*space.unravel(z)).astype(dtype)

    if part.kind not in (Kind.SEPARABLE, Kind.LOG_SUM_EXP):
        return value(z), (jnp.array(True), jnp.array(False))
    direction = noise(len(z), dtype)
    bend = direction * jax.jvp(jax.grad(value), (jax.lax.stop_gradient(z),), (direction,))[1]
    bend = jnp.sum(bend)[None] if part.kind == Kind.LOG_SUM_EXP else bend
    convex = ~jnp.any(bend < -1e-3 * inf_norm(bend))
    if part.curvature is None:
        return value(z), (convex, jnp.array(False))
    low, high = (end.astype(dtype) for end in part.curvature(function)())
    most = jnp.sum(high * direction**2)
    holds = jnp.all(low >= 0) & (jnp.sum(bend) <= 1.01 * most) & (most > 0) & (most < math.inf)
    return value(z), (convex, holds)
