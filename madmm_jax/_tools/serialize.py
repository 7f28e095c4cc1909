"""A compiled program as bytes, with the Python functions that it calls back.

JAX serializes only programs with no callbacks, because it wraps each in closures. The sparse
factorization's callbacks are plain records, so they are taken out of the closures and pickled. That
rests on JAX's internals, and is done only on the versions where it is tested.
"""

import functools
import inspect
import io
import pickle
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from .aliases import FunctionLike

_KNOWN_INTERNALS = jax.__version_info__[:2] <= (0, 12)
_VERSIONED = {__name__.partition(".")[0], "jax", "jaxlib", "numpy", "scipy"}
"""The packages whose code a store's key accounts for, beside the standard library."""


class _VersionedPickler(pickle.Pickler):
    """A pickle names functions and classes, and does not hold their code."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type | types.FunctionType):
            package = str(value.__module__).partition(".")[0]
            if package not in _VERSIONED and package not in sys.stdlib_module_names:
                raise pickle.PicklingError(f"{value!r} may change between runs")
        return NotImplemented


def versioned_bytes(value: object) -> bytes:
    """A pickle that is equal for equal values. It fails for a closure, and for a user's code."""
    pickler = _VersionedPickler(stream := io.BytesIO())
    pickler.fast = True  # no references, so it does not matter which values are one object
    pickler.dump(value)
    return stream.getvalue()


def to_bytes(program: Any) -> bytes:
    parts = getattr(program._executable, "_unloaded_executable", None)
    if parts is None or not _KNOWN_INTERNALS or not getattr(parts, "host_callbacks", None):
        return pickle.dumps((serialize_executable.serialize(program), None))
    has_effects = parts.ordered_effects or parts.unordered_effects
    if has_effects or program._params.const_args or jax.default_backend() != "cpu":
        raise pickle.PicklingError("only a pure function of its arguments on a CPU can be rebuilt")
    records = list(map(_callback_within, parts.host_callbacks))
    callbacks, held = versioned_bytes(records), (parts.host_callbacks, parts.keepalive)
    parts.host_callbacks, parts.keepalive = [None] * len(records), []
    try:
        return pickle.dumps((serialize_executable.serialize(program), callbacks))
    finally:
        parts.host_callbacks, parts.keepalive = held


def _callback_within(wrapped: FunctionLike) -> FunctionLike:
    """That of a `buffer_callback` from arrays to one array."""
    held = inspect.getclosurevars(wrapped).nonlocals
    if held.keys() >= {"callback", "in_tree", "out_tree"}:
        flat = jax.tree.structure(((0,) * held["in_tree"].num_leaves, {})), jax.tree.structure(0)
        if (held["in_tree"], held["out_tree"]) == flat:
            return held["callback"]
    raise pickle.PicklingError("this kind of callback cannot be rebuilt")


class _TheAutomaticLayout:
    """JAX compares that layout by identity, but pickles it by value. On JAX 0.12 it is part of an
    array's type, so a loaded program's results would differ in type from every other array."""

    def __new__(cls) -> Any:
        return Layout.AUTO


def from_bytes(content: bytes) -> jax.stages.Compiled:
    _link_lapack()
    (executable, in_tree, out_tree), callbacks = pickle.loads(content)
    if not _KNOWN_INTERNALS:
        return serialize_executable.deserialize_and_load(executable, in_tree, out_tree)
    records = [] if callbacks is None else pickle.loads(callbacks)
    functions = [functools.partial(_call_back, record) for record in records]
    device = jax.devices()[0]

    class Unpickler(serialize_executable._JaxPjrtUnpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return _TheAutomaticLayout if found is type(Layout.AUTO) else found

        def persistent_load(self, reference: Any) -> Any:
            if reference[0] != "exec" or not functions:
                return super().persistent_load(reference)
            return device.client.deserialize_executable(
                reference[1], self.execution_devices, None, functions
            )

    fields = Unpickler(io.BytesIO(executable), device.client).load()
    has_version = isinstance(fields[0], int)  # as in JAX 0.12
    parts, arguments, no_kwargs, constants = fields[1:] if has_version else (*fields, [])
    if functions:
        parts.host_callbacks = functions
    return jax.stages.Compiled(
        parts.load(), constants, in_tree.unflatten(arguments), out_tree, no_kwargs=no_kwargs
    )


def _call_back(record: FunctionLike, context: object, *buffers: object) -> tuple:
    record(context, buffers[-1], *buffers[:-1])
    return ()


@functools.cache
def _link_lapack() -> None:
    """JAX finds the LAPACK routines when it first lowers one. Without that, calling one crashes."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
