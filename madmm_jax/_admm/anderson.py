"""Anderson acceleration of a fixed-point map: type II, regularized and safeguarded.

The next input is the combination of the last outputs whose residuals, combined likewise, are least.
H. F. Walker and P. Ni, Anderson acceleration for fixed-point iterations, 2011.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from .._tools.arrays import diagonal_of
from .._tools.lapack import solve_tiny
from .._tools.reductions import dot
from .._tools.tree import Tree
from .._tools.vectors import join
from . import tuning


class Memory(Tree):
    """Its fields are few since XLA copies each at every update; see docs/architecture.md."""

    outputs: Array
    """Differences of the map's outputs, one in each row."""
    residuals: Array
    """Differences of the weighted residuals."""
    gram: Array
    """Of those rows; -1 where either is empty."""
    last: ArrayTree
    """The last output that was accepted, the last residual, and that residual's squared length,
    which is infinite when there is none. They are one array, unless they are long."""

    def _of_last(self, index: int) -> Array:
        if isinstance(self.last, tuple):
            return self.last[index]
        width = self.outputs.shape[1]
        return self.last[(slice(width), slice(width, -1), -1)[index]]

    output = property(lambda self: self._of_last(0))
    residual = property(lambda self: self._of_last(1))
    size = property(lambda self: self._of_last(2))
    filled = property(lambda self: diagonal_of(self.gram) >= 0)

    @staticmethod
    def empty(slots: int, output: Array, carried: int = 0) -> "Memory":
        """Each output ends in so many `carried` entries more, which have no residual."""
        size, dtype = len(output), output.dtype
        outputs, residuals = (jnp.zeros((slots, width), dtype) for width in (size + carried, size))
        output = join(output, jnp.zeros(carried, dtype))
        last = _packed(output, jnp.zeros(size, dtype), jnp.full((), jnp.inf, dtype))
        return Memory(outputs, residuals, jnp.full((slots, slots), -1, dtype), last)

    def emptied(self, output: Array) -> "Memory":
        slots, width = self.outputs.shape
        return Memory.empty(slots, output, width - len(output))

    def with_output(self, output: Array) -> "Memory":
        return self._replace(last=_packed(output, self.residual, self.size))

    @property
    def extrapolating(self) -> Array:
        """Whether the input that it last proposed differs from `output`."""
        return jnp.any(self.filled)

    def cleared(self, condition: Array) -> "Memory":
        size = jnp.where(condition, jnp.inf, self.size)
        last = (
            (*self.last[:2], size) if isinstance(self.last, tuple) else self.last.at[-1].set(size)
        )
        return self._replace(gram=jnp.where(condition, -1, self.gram), last=last)


def _packed(output: Array, residual: Array, size: Array) -> ArrayTree:
    is_long = len(residual) >= tuning.long_state
    return (output, residual, size) if is_long else join(output, residual, size[None])


def _set(table: Array, slot: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, row, slot.astype(jnp.uint32), 0)


def update(
    memory: Memory, slot: Array, output: Array, residual: Array, trusted: Array
) -> tuple[Memory, Array, Array]:
    """Take in one evaluation; return the memory, the next input, and whether it was accepted.

    An extrapolated input is rejected if it is not `trusted` or its residual did not fall. The map
    then continues from the last accepted output, with an empty memory.
    """
    size = dot(residual, residual)
    accepted = ~memory.extrapolating | (trusted & (size <= memory.size))
    usable = accepted & trusted & jnp.isfinite(memory.size + size)
    change = jnp.where(usable, residual - memory.residual, 0)
    outputs = _set(memory.outputs, slot, jnp.where(usable, output - memory.output, 0))
    residuals = _set(memory.residuals, slot, change)
    output = jnp.where(accepted, output, memory.output)

    here = jnp.arange(len(memory.filled), dtype=slot.dtype) == slot
    filled = usable & (memory.filled | here)
    overlaps, target = residuals @ change, residuals @ residual
    gram = jnp.where(here[:, None], overlaps[None], memory.gram)
    gram = jnp.where(here[None], overlaps[:, None], gram)
    damping = tuning.anderson_ridge(size.dtype) * diagonal_of(gram) + tuning.anderson_floor * size
    damping = jnp.where(filled & (damping > 0), damping, 1)
    both = filled[None] & filled[:, None]
    system = jnp.where(both, gram, 0) + jnp.diag(damping)
    weights = solve_tiny(system, jnp.where(filled, target, 0))

    size = jnp.where(accepted & trusted, size, jnp.inf)
    last = _packed(output, residual, size)
    memory = Memory(outputs, residuals, jnp.where(both, gram, -1), last)
    return memory, output - weights @ outputs, accepted
