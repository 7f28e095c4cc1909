"""Losses whose curvature has no bound, most of them defined only for positive predictions.

Outside its domain a term's value and gradient are NaN, and the solver steps back.
"""

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import DTypeLike

from .._tools.aliases import MatrixLike
from .._tools.arrays import as_data
from .._tools.faults import Check, finite, nonnegative, positive, raise_visible
from ..operators._base import Operator
from ..operators._matrices import Diagonal
from ..prox import _divergences, _entrywise
from ..prox._base import Prox
from ..prox._rules import Shift
from ._base import Blocks, Term, joined
from ._losses import Loss, flat, of_linear_model


class Divergence(Loss):
    origins = frozenset(["sampled"])

    def _curvature(self, w: Array) -> Array:
        raise NotImplementedError

    def hessian(self, w: Array) -> Operator:
        return Diagonal.of(self._curvature(w), len(w))

    def as_prox(self) -> Prox | None:
        """The same function of the flat predictions as an entry, if it has a simple prox."""
        return None


class PoissonLoss(Divergence):
    offset: ArrayTree

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        if jnp.size(self.offset) not in (1, joined(blocks).entries):
            raise ValueError(f"offset in phi has shape {self.offset.shape}, unlike y")
        return super().bind(blocks, dtype)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [nonnegative(self.y, "y"), finite(self.offset, "offset")]


class LogLink(PoissonLoss):
    def value(self, w: Array) -> Array:
        return jnp.sum(self._curvature(w) - self.targets * (w + flat(self.offset)))

    def gradient(self, w: Array) -> Array:
        return self._curvature(w) - self.targets

    def _curvature(self, w: Array) -> Array:
        return jnp.exp(w + flat(self.offset))


class IdentityLink(PoissonLoss):
    def _rates(self, w: Array) -> tuple[Array, Array]:
        """The rates, NaN outside the domain, and the same with 1 for a zero that no count meets."""
        rates = w + flat(self.offset)
        unseen = (rates == 0) & (self.targets == 0)
        rates = rates * jnp.where((rates > 0) | unseen, 1, jnp.nan).astype(w.dtype)
        return rates, jnp.where(unseen, 1, rates)

    def value(self, w: Array) -> Array:
        rates, divisors = self._rates(w)
        return jnp.sum(rates - self.targets * jnp.log(divisors))

    def gradient(self, w: Array) -> Array:
        return 1 - self.targets / self._rates(w)[1]

    def _curvature(self, w: Array) -> Array:
        return self.targets / self._rates(w)[1] ** 2

    def as_prox(self) -> Prox:
        return Shift(_divergences.Poisson(1.0, self.targets), -flat(self.offset))


class KullbackLeiblerLoss(Divergence):
    def value(self, w: Array) -> Array:
        return jnp.sum(xlogy(w, w / self.targets) - w + self.targets)

    def gradient(self, w: Array) -> Array:
        return jnp.log(w / self.targets)

    def _curvature(self, w: Array) -> Array:
        return jnp.where(w > 0, 1 / w, jnp.nan)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [positive(self.y, "y")]

    def as_prox(self) -> Prox:
        return _divergences.KullbackLeibler(1.0, self.targets)


class EntropyLoss(KullbackLeiblerLoss):
    def value(self, w: Array) -> Array:
        return jnp.sum(xlogy(w, w))

    def gradient(self, w: Array) -> Array:
        return jnp.log(w) + 1

    def as_prox(self) -> Prox:
        return _entrywise.Entropy(1.0)


def poisson(X: MatrixLike, y: ArrayTree, *, link: str = "log", offset: ArrayTree = 0.0) -> Term:
    """`sum(rate - y * log(rate))`: the negative log-likelihood of counts, less a constant.

    Args:
        X: a matrix, an operator or a linear function; None for the identity.
        y: the counts, which need not be whole.
        link: "log" for `rate = exp(X w + offset)`, or "identity" for `rate = X w + offset`, which
            must then be positive, or zero where the count is.
        offset: the logarithm of the exposure, or with the identity link the background rate.
    """
    if link not in ("log", "identity"):
        raise ValueError(f'link must be "log" or "identity", not {link!r}')
    kind = LogLink if link == "log" else IdentityLink
    loss = kind(as_data(y, "y"), as_data(offset, "offset"))
    raise_visible(loss.checks(float))
    return of_linear_model(loss, X)


def kl_divergence(X: MatrixLike, y: ArrayTree) -> Term:
    """`sum(z * log(z / y) - z + y)` for `z = X w >= 0`: the Kullback-Leibler divergence.

    With the two the other way round it is `poisson` with the identity link, plus a constant.

    Args:
        X: a matrix, an operator or a linear function; None for the identity.
        y: the reference, which must be positive.
    """
    loss = KullbackLeiblerLoss(as_data(y, "y"))
    raise_visible(loss.checks(float))
    return of_linear_model(loss, X)


def entropy(X: MatrixLike = None) -> Term:
    """The negative entropy `sum(z * log(z))` for `z = X w >= 0`.

    Args:
        X: a matrix, an operator or a linear function; None for the identity.
    """
    return of_linear_model(EntropyLoss(1.0), X)
