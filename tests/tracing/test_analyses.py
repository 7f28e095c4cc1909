"""What the operations of a function show, also through nested calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from madmm_jax._tracing.affine import is_homogeneous
from madmm_jax._tracing.degree import degree
from madmm_jax._tracing.lifting import close
from madmm_jax._tracing.listing import Listing
from madmm_jax._tracing.pattern import dependence, is_entrywise

X, POINT = np.cos(np.arange(24.0)).reshape(4, 6), np.arange(1.0, 7)

pytestmark = pytest.mark.parametrize("nested", [lambda f: f, lambda f: jax.jit(jax.jit(f))])


@pytest.mark.parametrize(
    ("function", "is_quadratic"),
    [
        (lambda w: jnp.sum((X @ w - 1) ** 2), True),
        (lambda w: w @ X.T @ X @ w / 2 + jnp.mean(w[1:]), True),
        (lambda w: jnp.sum(jnp.where(w > 0, w, 0) ** 2), False),
        (lambda w: jnp.sum(w**2) * w[0], False),
        (lambda w: w[jnp.argmax(w)] ** 2, False),
        (lambda w: jnp.sum(w.astype(int) * w), False),
    ],
)
def test_only_a_true_quadratic_is_taken_for_one(function, is_quadratic, nested):
    assert (degree(close(nested(function), POINT)[0]) <= 2) == is_quadratic


@pytest.mark.parametrize(
    "function", [lambda w: X @ w / 2, lambda w: jnp.pad(w, 1), lambda w: X @ w + 1, lambda w: 2 - w]
)
def test_a_map_is_homogeneous_if_it_keeps_zero(function, nested):
    keeps_zero = not np.any(function(0 * POINT))
    assert is_homogeneous(close(nested(function), POINT)[0]) == keeps_zero


def test_the_pattern_is_that_of_the_jacobian(nested):
    function = nested(lambda w: jnp.append(jnp.exp(w[1:]) * w[:-1], jax.nn.relu(w[::2]).sum()))
    found = dependence(jax.make_jaxpr(function)(POINT), [])
    assert_array_equal(found.toarray(), jax.jacfwd(function)(POINT) != 0)


def test_a_listing_runs_with_an_operation_replaced(nested):
    listing = Listing(close(nested(lambda w: 2 * jnp.sin(w) + 1), POINT)[0])
    position = [operation.name for operation in listing.operations].index("sin")
    (operand,) = listing.operations[position].inputs
    assert_array_equal(
        listing.run({position: lambda values: [-values[operand]]}, POINT), 1 - 2 * POINT
    )


@pytest.mark.parametrize(
    ("function", "right"),
    [
        (lambda w: jax.grad(lambda w: jnp.sum((X[0] * (w - 1)).reshape(2, 3) ** 2))(w), True),
        (lambda w: jnp.where(w > 0, jnp.exp(w), 2 * w), True),
        (lambda w: w[::-1], False),
        (lambda w: w.reshape(2, 3).T.ravel(), False),
        (lambda w: w - jnp.mean(w), False),
        (lambda w: w * (w[0] > 0), False),
        (lambda w: jnp.broadcast_to(w, (2, 6)), False),
    ],
)
def test_whether_each_entry_depends_on_its_own_alone(nested, function, right):
    assert is_entrywise(jax.make_jaxpr(nested(function))(POINT)) == right
