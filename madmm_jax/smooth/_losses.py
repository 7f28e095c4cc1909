"""Losses of a linear model's predictions `X w`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._tools.aliases import Data, Indices, MatrixLike
from .._tools.arrays import array_module, as_data, as_scalar
from .._tools.faults import Check, finite, nonnegative, positive, raise_visible
from .._tools.planes import flat_planes
from .._tools.space import Space
from .._tools.tree import is_traced, static
from .._tools.vectors import spans
from ..operators import _convert
from ..operators._base import Operator
from ..operators._matrices import Diagonal
from ..operators._products import EachColumn
from ._base import Blocks, Bounds, Term, joined, zero_square
from ._calculus import compose


class Loss(Term):
    """A function of the predictions, with a target `y` for each and a Hessian below a diagonal."""

    y: ArrayTree

    def space_of(self, block: str) -> Space | None:
        return Space.of(self.y) if block == "w" and np.ndim(self.y) else None

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        space = joined(blocks)
        self._check_size(space)
        refuse_complex(space)
        return self

    def _check_size(self, space: Space) -> None:
        if np.ndim(self.y) and self.y.size != space.entries:
            raise ValueError(f"y in phi has {self.y.size} entries, but X has {space.entries} rows")

    @property
    def targets(self) -> Array:
        return flat(self.y)

    def _most_curvature(self, z: Array) -> Array:
        raise NotImplementedError

    def bounds(self, w: Array, split: int) -> Bounds:
        return Bounds(zero_square(len(w)), Diagonal.of(self._most_curvature(w), len(w)))

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [finite(self.y, "y")]


def refuse_complex(space: Space) -> None:
    if space.is_complex:
        raise TypeError(
            "phi has a loss that needs real predictions, but they are complex. least_squares, "
            "quadratic, squared_distance and plain functions take complex ones."
        )


def flat(value: Any) -> Array:
    return value.ravel() if np.ndim(value) else value


class EntrywiseLoss(Loss):
    def hessian(self, w: Array) -> Operator:
        return Diagonal.of(jax.jvp(self.gradient, (w,), (jnp.ones_like(w),))[1], len(w))


class Squares(Loss):
    weights: Data

    is_quadratic = True

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        space = joined(blocks)
        if np.ndim(self.weights) and np.size(self.weights) != space.entries:
            raise ValueError(f"weights in phi has shape {np.shape(self.weights)}, unlike y")
        self._check_size(space)
        weights = self.weights
        if space.is_complex and np.ndim(weights):
            weights = _on_both_planes(weights, space)
        return Squares(flat_planes(self.y, space, "y in phi"), weights)

    def _error(self, w: Array) -> Array:
        return w - jnp.where(flat(self.weights) == 0, jnp.nan_to_num(self.targets), self.targets)

    def value(self, w: Array) -> Array:
        return jnp.sum(flat(self.weights) * self._error(w) ** 2) / 2

    def gradient(self, w: Array) -> Array:
        return flat(self.weights) * self._error(w)

    def bounds(self, w: Array, split: int) -> Bounds:
        return Bounds(Diagonal.of(flat(self.weights), len(w)), zero_square(len(w)))

    def checks(self, dtype: DTypeLike) -> list[Check]:
        counted = jnp.where(flat(self.weights) == 0, 0, self.targets)
        return [finite(counted, "y"), nonnegative(self.weights, "weights")]


def _on_both_planes(weights: Data, space: Space) -> Array:
    """A weight for each real number: that of the entry to which it belongs."""
    sizes = [int(np.prod(shape)) for shape in space.shapes]
    owners = [
        np.tile(np.arange(span.start, span.stop), 2 if i in space.complex_leaves else 1)
        for i, span in enumerate(spans(sizes))
    ]
    return array_module(weights).ravel(weights)[np.concatenate(owners)]


class HuberLoss(EntrywiseLoss):
    delta: Data

    def value(self, w: Array) -> Array:
        return jnp.sum(optax.losses.huber_loss(w - self.targets, delta=self.delta))

    def gradient(self, w: Array) -> Array:
        return jnp.clip(w - self.targets, -self.delta, self.delta)

    def _most_curvature(self, z: Array) -> Array:
        return jnp.ones((), z.dtype)

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [*super().checks(dtype), positive(self.delta, "delta")]


class Logistic(EntrywiseLoss):
    def value(self, w: Array) -> Array:
        return jnp.mean(jax.nn.softplus(-self.targets * w))

    def gradient(self, w: Array) -> Array:
        return -self.targets * jax.nn.sigmoid(-self.targets * w) / len(w)

    def _most_curvature(self, z: Array) -> Array:
        return self.targets**2 / (4 * len(z))

    def checks(self, dtype: DTypeLike) -> list[Check]:
        return [*super().checks(dtype), _signed_labels(self.y)]


def _signed_labels(y: ArrayTree) -> Check:
    return "y must hold labels -1 and 1; for labels 0 and 1, pass 2 * y - 1", y != 0


class LogSumExp(Loss):
    def value(self, w: Array) -> Array:
        return jax.nn.logsumexp(w + self.targets)

    def bounds(self, w: Array, split: int) -> Bounds:
        return Bounds(zero_square(len(w)), Diagonal.of(jnp.full((), 0.5, w.dtype), len(w)))


class CrossEntropy(Term):
    labels: Indices
    classes: int = static()

    def bind(self, blocks: Blocks, dtype: DTypeLike) -> Term:
        refuse_complex(joined(blocks))
        return self

    def value(self, w: Array) -> Array:
        logits = w.reshape(-1, self.classes)
        losses = optax.losses.softmax_cross_entropy_with_integer_labels(logits, self.labels)
        return jnp.mean(losses)

    def bounds(self, w: Array, split: int) -> Bounds:
        most = jnp.full((), 0.5 / len(self.labels), w.dtype)
        return Bounds(zero_square(len(w)), Diagonal.of(most, len(w)))

    def checks(self, dtype: DTypeLike) -> list[Check]:
        in_range = (self.labels >= 0) & (self.labels < self.classes)
        return [(f"labels must lie between 0 and {self.classes - 1}", in_range)]


def of_linear_model(loss: Loss, X: MatrixLike) -> Term:
    """The loss of `X w`. With a matrix of targets, X acts on each column of a matrix w."""
    X = _convert.describe(1.0 if X is None else X, "X")
    if isinstance(X, Operator) and np.ndim(loss.y) == 2 and len(loss.y) == X.shape[0]:
        X = EachColumn(X, loss.y.shape[1])
    return compose(loss, X)


def least_squares(X: MatrixLike, y: ArrayTree, *, weights: ArrayLike = 1.0) -> Term:
    """`sum(weights * (X w - y)²) / 2`. X may be None for the identity.

    Boolean `weights` are a mask; where a weight is zero, y may be NaN.

    Args:
        X: a matrix, an operator or a linear function; None for the identity.
        y: the targets, real or complex. For a matrix of them, X acts on each column of w.
        weights: not negative; a scalar, or one for each target.
    """
    y, weights = as_data(y, "y", allow_complex=True), as_data(weights, "weights")
    raise_visible([nonnegative(weights, "weights")])
    return of_linear_model(Squares(y, weights), X)


def huber(X: MatrixLike, y: ArrayTree, delta: ArrayLike = 1.0) -> Term:
    """The sum over the errors `X w - y` of `e² / 2` up to `|e| = delta`, and linear beyond.

    Args:
        X: a matrix, an operator or a linear function; None for the identity.
        y: the targets.
        delta: where the loss turns linear; a positive scalar.
    """
    delta = as_scalar(delta, "delta")
    raise_visible([positive(delta, "delta")])
    return of_linear_model(HuberLoss(as_data(y, "y"), delta), X)


def logistic(X: MatrixLike, y: ArrayTree) -> Term:
    """The mean of `log(1 + exp(-y * X w))`, for labels y of -1 and 1.

    Args:
        X: a matrix, an operator or a linear function; None for the identity.
        y: one label for each row of X.
    """
    y = as_data(y, "y")
    raise_visible([_signed_labels(y)])
    return of_linear_model(Logistic(y), X)


def log_sum_exp(X: MatrixLike, b: ArrayLike = 0.0) -> Term:
    """`log(sum(exp(X w + b)))`.

    Args:
        X: a matrix, an operator or a linear function; None for the identity.
        b: a scalar, or one for each row of X.
    """
    return compose(LogSumExp(as_data(b, "b")), 1.0 if X is None else X)


def multinomial_logistic(X: MatrixLike, labels: ArrayLike, classes: int | None = None) -> Term:
    """The mean cross-entropy of the scores `X W`, where W has one column for each class.

    `labels` count from 0. `classes` is needed only if they are traced or miss the last class.

    Args:
        X: a matrix or an operator, with one row for each sample.
        labels: each sample's class, as an integer.
        classes: how many classes there are.
    """
    X = _convert.describe(X, "X")
    labels = labels if isinstance(labels, jax.Array) else np.asarray(labels)
    if not isinstance(X, Operator) or labels.shape != X.shape[:1] or labels.dtype.kind not in "iu":
        raise ValueError("labels must be integers, one for each row of the matrix X")
    if classes is None:
        if is_traced(labels):
            raise ValueError("classes must be given when labels are traced")
        classes = int(np.max(np.asarray(labels))) + 1
    return compose(CrossEntropy(labels, classes), EachColumn(X, classes))
