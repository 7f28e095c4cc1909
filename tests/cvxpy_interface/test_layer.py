"""The layer, against closed forms, Clarabel and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from madmm_jax import Status
from madmm_jax.cvxpy import layer

from ..on_request import ON_REQUEST


@pytest.fixture(scope="module")
def softmax():
    """Its solution is `softmax(scores / heat)`, and its value `heat * logsumexp(scores / heat)`."""
    p, scores, heat = cp.Variable(4), cp.Parameter(4, name="scores"), cp.Parameter(nonneg=True)
    total = cp.sum(p) == 1
    problem = cp.Problem(cp.Maximize(scores @ p + heat * cp.sum(cp.entr(p)) + 2), [total])
    return layer(problem, [scores, heat], [p, total.dual_variables[0]], tol=1e-4)


@ON_REQUEST
def test_values_and_gradients_of_a_batch_with_a_bad_member(softmax, random):
    """Tiny probabilities lie at the cone's edge, where the answer may be an interior point."""
    scores, heat = random.normal(size=(40, 4)), np.append(-1, np.geomspace(2, 0.05, 39))

    def loss(scores, heat):
        result = softmax(scores, heat)
        return result.x[0][0] + result.objective + result.x[1], result

    def exact(scores, heat):
        value = heat * jax.nn.logsumexp(scores / heat)
        return jax.nn.softmax(scores / heat)[0] + (value + 2) + (value - heat)

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1), has_aux=True)))
    (values, result), gradients = batched(scores, heat)
    assert result.status.tolist() == [Status.INVALID_INPUT] + 39 * [Status.SOLVED]
    expected = jax.vmap(jax.value_and_grad(exact, (0, 1)))(scores, heat)
    for found, wanted in zip(*map(jax.tree.leaves, ((values, gradients), expected)), strict=True):
        assert_allclose(found[result.success], wanted[result.success], atol=5e-3)


@ON_REQUEST
def test_hessian_of_a_projection_onto_a_ball():
    x, point = cp.Variable(3), cp.Parameter(3)
    ball = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 1])
    project, at = layer(ball, [point], [x], tol=1e-9), np.array([2.0, -1, 0.5])
    found = jax.jit(jax.hessian(lambda point: project(point).x[0][0]))(at)
    assert_allclose(found, jax.hessian(lambda v: v[0] / jnp.linalg.norm(v))(at), atol=1e-6)


@ON_REQUEST
def test_forward_mode_through_matrices_and_every_cone(random):
    X, x = cp.Variable((3, 3), PSD=True), cp.Variable(3, bounds=[0, 2])
    C, F = cp.Parameter((3, 3), symmetric=True), cp.Parameter((2, 3))
    constraints = [cp.trace(X) == 1, cp.norm(F @ x) <= 1, cp.PowCone3D(x[0], x[1], x[2], 0.3)]
    objective = cp.trace(C @ X) + cp.sum_squares(x - cp.diag(X)) - cp.log(x[2]) + 0.5 * x[0]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    solve = layer(problem, [C, F], [X, x, constraints[1].dual_variables[0]], tol=1e-8)
    (S, dS), (G, dG) = random.normal(size=(2, 3, 3)), 2 * random.normal(size=(2, 2, 3))

    def reference(step):
        C.value, F.value = ((S + step * dS) + (S + step * dS).T) / 2, G + step * dG
        problem.solve(solver="SCS", eps=1e-11)
        return np.hstack([X.value.ravel(), x.value, constraints[1].dual_value, problem.value])

    def flat(C, F):
        result = solve(C, F)
        return jnp.hstack([*map(jnp.ravel, result.x), result.objective])

    value, change = jax.jit(lambda *both: jax.jvp(flat, *both))((S, G), (dS, dG))
    assert_allclose(value, reference(0), atol=1e-5)
    assert_allclose(change, (reference(1e-4) - reference(-1e-4)) / 2e-4, atol=1e-4, rtol=1e-4)


@pytest.mark.floor
def test_a_qp_in_float32_under_scan_with_warm_starts_and_no_callback():
    x, target, cap = cp.Variable((2, 2)), cp.Parameter((2, 2)), cp.Parameter()
    limits = np.array([[np.inf, 0.5], [np.inf, np.inf]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x <= cap, x >= 0, x <= limits])
    clip, values = layer(problem, [target, cap], [x]), np.float32([[-1, 0.7], [0.2, 3]])

    def run(caps):
        def advance(last, cap):
            result = clip(values, cap, init=last)
            return result, result

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(clip, values, caps[0]))
        return jax.lax.scan(advance, blank, caps)[1]

    with jax.enable_x64(False):
        caps = np.float32([1, 1, -1, 2])
        compiled = jax.jit(run).lower(caps).compile()
        results = compiled(caps)
    assert "callback" not in compiled.as_text().replace("no_callback", "")
    assert results.status.tolist() == [0, 0, Status.INFEASIBLE, 0]
    assert results.x[0].dtype == np.float32 and results.objective[2] == np.inf
    assert results.iterations[1] < results.iterations[0]
    assert_allclose(results.x[0][3], [[0, 0.5], [0.2, 2]], atol=2e-3)


@ON_REQUEST
def test_a_geometric_program():
    sides, fence = cp.Variable(2, pos=True), cp.Parameter(pos=True)
    field = cp.Problem(cp.Maximize(cp.prod(sides)), [sides[0] + 2 * sides[1] <= fence])
    result = layer(field, [fence], [sides], gp=True)(8.0)
    assert_allclose(np.append(result.x[0], result.objective), [4, 2, 8], rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones(3), 1), r"parameter 0 \(scores\) must have shape \(4,\)"),
        ((np.ones((5, 4)), 1), "vmap"),
        ((np.ones(4), -1), "parameter 1 must not be negative"),
        ((np.full(4, np.nan), 1), "scores.* finite"),
        ((np.ones(4),), "takes 2 parameters"),
    ],
)
def test_a_bad_value_is_named(softmax, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        softmax(*arguments)


def test_a_bad_model_is_named():
    x, a, b = cp.Variable(), cp.Parameter(name="a"), cp.Parameter(name="b")
    fine = cp.Problem(cp.Minimize(cp.abs(x - a) + b))
    whole = cp.Variable(integer=True)
    for arguments, words in [
        ((cp.Problem(cp.Minimize(cp.abs(a * b * x))), [a, b], [x]), "not DPP"),
        ((cp.Problem(cp.Maximize(cp.abs(x - a))), [a], [x]), "DCP"),
        ((cp.Problem(cp.Minimize(cp.abs(whole - a))), [a], [whole]), "integer"),
        ((fine, [a], [x]), "lacks b"),
        ((fine, [a, b, a], [x]), "each once"),
        ((fine, [a, b], [cp.Variable()]), "variables"),
        ((fine, a, [x]), "parameters must be a list"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            layer(*arguments)
