"""Where a call's arrays lie on a mesh of devices.

On a mesh with explicit axes, or inside `shard_map`, an array's type says how it is spread, and
every operation must account for that. The solver is instead traced on plain types, and XLA places
its work. A `Placement` holds what its results need to rejoin the user's program.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
from chex import ArrayTree
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .jax_internals import NO_MESH, plain_type, unchecked_variation, varying_axes, with_place

T = TypeVar("T")
Type = jax.core.ShapedArray

LONG = 2048
"""Entries, from which a vector is worth spreading. Shorter ones go into dense Newton systems."""

spread: contextvars.ContextVar[bool] = contextvars.ContextVar("spread", default=False)
"""Whether the call that is being traced has `Placement.is_spread`. No inner `jit` may read it."""


@contextlib.contextmanager
def plain_types() -> Iterator[None]:
    """For traces whose inputs have plain types."""
    with jax.sharding.use_abstract_mesh(NO_MESH), unchecked_variation():
        yield


def abstractly(function: Callable[..., T], *args: ArrayTree) -> T:
    """`jax.eval_shape`, wherever the arguments lie."""
    plain = jax.tree.map(lambda x: plain_type(jax.typeof(x)) if isinstance(x, Array) else x, args)
    with plain_types():
        return jax.eval_shape(function, *plain)


def mesh_of(types: Sequence[Type]) -> AbstractMesh:
    """The current one, or else that of the types."""
    meshes = jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)
    return next((mesh for mesh in meshes if not mesh.empty), NO_MESH)


class Placement(NamedTuple):
    mesh: AbstractMesh
    is_spread: bool
    """Whether one problem's data may be sharded."""
    specs: tuple[PartitionSpec | None, ...] = ()
    """Of the first results. None, or none at all, leaves the choice to XLA."""

    @staticmethod
    def of(types: Sequence[Type]) -> "Placement | None":
        """For a call with such arguments; None off a mesh."""
        mesh = mesh_of(types)
        if mesh.empty:
            return None
        named = {*mesh.auto_axes, *(name for x in types for name in _names(*x.sharding.spec))}
        return Placement(mesh, any(mesh.shape[name] > 1 for name in named))

    def giving(self, specs: Sequence[PartitionSpec | None]) -> "Placement":
        return self._replace(specs=tuple(specs))

    def like(self, results: Sequence[Type], arguments: Sequence[Type]) -> "Placement":
        """A large result is sharded as an argument whose shape ends its own. Others are whole."""
        large = (x for x in arguments if x.size >= LONG and _names(*x.sharding.spec))
        known = {x.shape: x.sharding.spec for x in large}

        def spec(shape: tuple[int, ...]) -> PartitionSpec:
            ends = (([None] * i, known[shape[i:]]) for i in range(len(shape)) if shape[i:] in known)
            before, own = next(ends, ((), ()))
            return PartitionSpec(*before, *own)

        return self.giving([spec(result.shape) for result in results])

    def spec(self, position: int) -> PartitionSpec | None:
        return self.specs[position] if position < len(self.specs) else None

    def types(self, results: Sequence[Type], arguments: Sequence[Type]) -> list[Type]:
        """Inside `shard_map`, a result varies along every axis that an argument does."""
        varying = frozenset().union(*map(varying_axes, arguments))

        def placed(result: Type, spec: PartitionSpec | None) -> Type:
            if spec is None and not self.mesh.manual_axes:
                return result
            return with_place(result, NamedSharding(self.mesh, spec or PartitionSpec()), varying)

        return [placed(result, self.spec(i)) for i, result in enumerate(results)]

    def moved(self, results: Sequence[Array]) -> list[Array]:
        """To where their types say."""
        if not self.mesh.explicit_axes:
            return list(results)
        with jax.sharding.use_abstract_mesh(self.mesh):
            specs = map(self.spec, range(len(results)))
            return [
                x if s is None else jax.reshard(x, s) for x, s in zip(results, specs, strict=True)
            ]

    def over_members(
        self,
        run: Callable[["Placement", Sequence[Array]], list[Array]],
        args: Sequence[Array],
        batched: Sequence[bool],
    ) -> list[Array]:
        """`run` on a batch along the first axes. If that is sharded, each device runs its own."""
        members = [
            jax.typeof(x).sharding.spec[0] for x, has in zip(args, batched, strict=True) if has
        ]
        split = next(filter(None, members), None)
        whole = self.giving(
            [None if spec is None else PartitionSpec(None, *spec) for spec in self.specs]
        )
        if split is None:
            return run(whole, args)
        # Axes on which nothing is sharded are made manual too, since XLA is surer of that.
        free = {*self.mesh.axis_names} - {*self.mesh.manual_axes}
        names = _names(split) if self.is_spread else free
        of_batch = PartitionSpec(split)

        def own_members(*args: Array) -> list[Array]:
            specs = [None if spec is None else _without(spec, names) for spec in whole.specs]
            return run(whole._replace(mesh=jax.sharding.get_abstract_mesh()).giving(specs), args)

        def prepared(x: Array, has_members: bool) -> Array:
            spec = _without(jax.typeof(x).sharding.spec, names)
            return jax.reshard(x, PartitionSpec(split, *spec[1:]) if has_members else spec)

        given = tuple(of_batch if has else PartitionSpec() for has in batched)
        with jax.sharding.use_abstract_mesh(self.mesh):
            each = jax.shard_map(own_members, in_specs=given, out_specs=of_batch, axis_names=names)
            return each(*map(prepared, args, batched))


def varying_alike(args: Sequence[Array]) -> list[Array]:
    """Inside `shard_map`, the derivative in a shared argument is then summed over the devices."""
    own = [varying_axes(jax.typeof(x)) for x in args]
    lacking = [tuple(frozenset().union(*own) - axes) for axes in own]
    return [
        jax.lax.pcast(x, axes, to="varying") if axes else x
        for x, axes in zip(args, lacking, strict=True)
    ]


def _names(*entries: object) -> set[str]:
    """Of the axes in some entries of a `PartitionSpec`."""
    return set(jax.tree.leaves(entries))


def _without(spec: PartitionSpec, names: set[str]) -> PartitionSpec:
    kept = ([name for name in jax.tree.leaves(entry) if name not in names] for entry in spec)
    return PartitionSpec(*(tuple(entry) or None for entry in kept))
