"""Anderson acceleration of a linear iteration `x += r(x)`, where it is equivalent to GMRES.

Each step d changes r by an image `-M d`. The pairs are kept with orthonormal images, as in
generalized conjugate residuals. A direction whose image is far shorter than itself is null.
H. F. Walker and P. Ni, Anderson acceleration for fixed-point iterations, 2011.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._tools.arrays import ratio
from .._tools.reductions import totals


class Subspace(NamedTuple):
    directions: Array
    images: Array
    added: Array
    """The number of pairs so far. A new one replaces the oldest."""

    @staticmethod
    def empty(memory: int, like: Array, size: int | None = None) -> "Subspace":
        """For images like this one, and directions of that size if it differs."""
        directions = jnp.zeros((memory, size or len(like)), like.dtype)
        return Subspace(directions, jnp.zeros((memory, len(like)), like.dtype), jnp.int32(0))

    def new_part(self, direction: Array, image: Array) -> tuple[Array, Array]:
        """The pair, with an image that is orthogonal to the others."""
        overlaps = self.images @ image
        return direction - overlaps @ self.directions, image - overlaps @ self.images

    def with_pair(self, direction: Array, image: Array, image_length: Array) -> "Subspace":
        factor, slot = ratio(1, image_length), self.added % len(self.images)
        directions = self.directions.at[slot].set(factor * direction)
        return Subspace(directions, self.images.at[slot].set(factor * image), self.added + 1)

    def extended(self, direction: Array, image: Array, null: ArrayLike) -> tuple["Subspace", Array]:
        """With one more pair, and whether the new part of its image is below `null` times it."""
        direction, image = self.new_part(direction, image)
        length, image_length = map(jnp.sqrt, totals(direction**2, image**2))
        return self.with_pair(direction, image, image_length), image_length < null * length

    def step(self, r: Array) -> Array:
        """To the point of least r in the subspace, and then a plain step from there."""
        overlaps = self.images @ r
        return r + overlaps @ self.directions - overlaps @ self.images
