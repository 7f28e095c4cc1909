"""What a group of cones is to the interior steps.

At a slack s inside the cone and a multiplier z inside its dual, a scaling is a linear map R with
`R s = R⁻ᵀ z = λ`. In the scaled moves `R ds` and `R⁻ᵀ dz`, complementarity is linearized as

    R ds + R⁻ᵀ dz = -defect
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...operators._base import Entries, Operator
from ...prox._base import Prox
from .pattern import SchurLayout


class GroupRows(NamedTuple):
    """A group's rows of a sparse A."""

    entries: Entries
    """Rows count from the group's first."""
    width: int
    layout: SchurLayout | None
    delta: Array
    """For each row, δ in the regularized scaling `(R⁻¹R⁻ᵀ + δ)⁻¹`, which stands for `RᵀR`."""


class Contribution(NamedTuple):
    """A group's share of a sparse Newton system. Together its terms make `Aᵀ RᵀR A`."""

    entries: Entries
    """Of the system's rows. Columns beyond A's are variables of the group's own."""
    weights: Array
    target: Callable[[Array], Array]
    """From the group's part of a right-hand side b, that of those rows."""
    scaled: Callable[[Array, Array], Array]
    """From the multipliers of those rows and the group's `A dx - b`, the scaled move of z."""
    own_variables: int = 0
    """Each of them has 1 on the diagonal."""
    matrix: Operator | None = None
    """`Aᵀ RᵀR A` itself, from a group that has no rows in the system."""


class ConeScaling:
    """A group's scaling at one pair (s, z). It lives within one step."""

    point: Array
    """λ."""

    def scale(self, ds: Array) -> Array:
        """`R ds`."""
        raise NotImplementedError

    def slack(self, scaled: Array) -> Array:
        """`R⁻¹ scaled`."""
        raise NotImplementedError

    def multiplier(self, scaled: Array) -> Array:
        """`Rᵀ scaled`."""
        raise NotImplementedError

    def defect(self, mu: Array, ds: Array, dz: Array) -> Array:
        """For the central point at `mu`, with the second-order term of these scaled moves."""
        raise NotImplementedError

    def inverse_step(self, ds: Array, dz: Array) -> Array:
        """One over the step along these scaled moves that reaches a boundary; any less if < 1."""
        raise NotImplementedError

    def share(self, rows: GroupRows) -> Contribution:
        raise NotImplementedError


@dataclasses.dataclass
class ConeGroup:
    """Cones of one kind, which hold `size` consecutive entries."""

    group: Prox
    size: int

    @property
    def degree(self) -> int:
        """`<s, z> / μ` on the central path."""
        return self.size

    def centre(self, dtype: np.dtype) -> Array:
        """The point e at which `s = z = e` is central, with μ = 1."""
        raise NotImplementedError

    def scaling(self, s: Array, z: Array) -> ConeScaling:
        raise NotImplementedError


def no_entries(like: Array) -> Entries:
    return jnp.zeros(0, jnp.int32), jnp.zeros(0, jnp.int32), jnp.zeros(0, like.dtype)
