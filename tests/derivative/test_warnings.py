"""A derivative that is NaN says why, outside `jit`. Any other warning is an error."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import madmm_jax as mj
from madmm_jax._api.nan_warning import with_nan_warning
from madmm_jax._model.solution import Result
from madmm_jax._tools.faults import Fault
from madmm_jax.cvxpy import layer

from ..on_request import ON_REQUEST


def stand_in(status, no_face=False):
    """A solve that compiles at once, and whose derivative is NaN below zero."""

    def solve(x):
        zero = jnp.zeros(())
        result = Result(jnp.sqrt(x), zero, jnp.int32(status), zero, zero, zero)
        fault = Fault(jnp.int32(0), (), no_face=jnp.array(no_face))
        return result, fault.or_warning("must not hide the reason", False)

    return lambda x: with_nan_warning(solve, x)[0].objective


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd, jax.jacrev, jax.hessian])
@pytest.mark.parametrize(
    ("status", "no_face", "reason"),
    [
        (mj.Status.MAX_ITER, False, "MAX_ITER.*larger max_iter"),
        (mj.Status.SOLVED, True, "which constraints are active.*smoothing="),
        (mj.Status.SOLVED, False, "could not be solved.*backward_tol"),
    ],
)
def test_each_reason_in_each_mode(mode, status, no_face, reason):
    derivative = mode(stand_in(status, no_face))
    with pytest.warns(RuntimeWarning, match=reason):
        assert np.isnan(derivative(-1.0))
    with pytest.warns(RuntimeWarning, match=reason):
        assert np.isnan(jax.vmap(derivative)(np.array([1.0, -1]))).tolist() == [False, True]
    assert np.isfinite(derivative(1.0)) and np.isnan(jax.jit(derivative)(-1.0))


def test_a_nan_that_came_from_outside_is_not_ours():
    solve = stand_in(mj.Status.SOLVED)
    assert np.isnan(jax.grad(lambda x: np.nan * solve(x))(1.0))
    assert np.isnan(jax.jvp(solve, (1.0,), (np.nan,))[1])


def test_a_failed_solve_whose_prox_is_constant():
    """Its one step ends at zero, where the prox would pass no NaN on."""

    def solve(weight):
        problem = mj.Problem(phi=lambda x: jnp.sum((x - 1) ** 2), p=mj.prox.l1(weight), u0=-9.0)
        return mj.solve(problem, plain=True, max_iter=1, S=10.0).u

    with pytest.warns(RuntimeWarning, match="MAX_ITER"):
        assert np.isnan(jax.grad(solve)(50.0))


@ON_REQUEST
def test_an_infeasible_layer_in_float32():
    x, level = cp.Variable(), cp.Parameter()
    solve = layer(cp.Problem(cp.Minimize(x**2), [x >= level, x <= 1]), [level], [x])
    gradient = jax.grad(lambda level: solve(level).x[0])
    assert gradient(np.float32(0.5)) == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        assert np.isnan(gradient(np.float32(2)))
