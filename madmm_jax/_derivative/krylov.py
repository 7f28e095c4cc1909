"""Anderson acceleration of a linear iteration `x += r(x)`, where it is equivalent to GMRES.

Each step d changes r by an image `-M d`. The pairs are kept with orthonormal images, as in
generalized conjugate residuals. A direction whose image is far shorter than itself is null.
H. F. Walker and P. Ni, Anderson acceleration for fixed-point iterations, 2011.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._tools.arrays import ratio
from .._tools.reductions import totals


class Subspace(NamedTuple):
    directions: Array
    images: Array
    added: Array
    """The number of pairs so far. A new one replaces the oldest."""

    @staticmethod
    def empty(memory: int, like: Array) -> "Subspace":
        table = jnp.zeros((memory, len(like)), like.dtype)
        return Subspace(table, table, jnp.int32(0))

    def extended(
        self, direction: Array, image: Array, null: Array | float
    ) -> tuple["Subspace", Array]:
        """With one more pair, and whether the new part of its image is below `null` times it."""
        overlaps = self.images @ image
        direction, image = direction - overlaps @ self.directions, image - overlaps @ self.images
        length, image_length = map(jnp.sqrt, totals(direction**2, image**2))
        factor, slot = ratio(1, image_length), self.added % len(self.images)
        directions = self.directions.at[slot].set(factor * direction)
        images = self.images.at[slot].set(factor * image)
        return Subspace(directions, images, self.added + 1), image_length < null * length

    def step(self, r: Array) -> Array:
        """To the point of least r in the subspace, and then a plain step from there."""
        overlaps = self.images @ r
        return r + overlaps @ self.directions - overlaps @ self.images
