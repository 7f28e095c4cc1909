"""The step that reuses products, for a large dense quadratic that couples the blocks."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox, smooth
from madmm_jax._admm.images import has_images, images_at, step_with_images
from madmm_jax._admm.rounds import run_rounds
from madmm_jax._admm.step import Iterate, majorized_step

from ..on_request import ON_REQUEST
from ..parts import started

FIRST, SIZE, ROWS = 150, 400, 30


def coupled(rows=ROWS):
    random = np.random.default_rng(0)
    F, E = (random.normal(size=(m, SIZE)) / 20 for m in (SIZE, rows))
    return F.T @ F + np.eye(SIZE) / 10, random.normal(size=SIZE), E, E @ random.random(SIZE)


def problem_of(phi, E, c):
    return mj.Problem(phi, prox.box(0, 1), prox.nonneg(), E[:, :FIRST], E[:, FIRST:], c)


@pytest.mark.parametrize("more", ["nothing", "least squares", "logistic"])
def test_it_is_the_papers_step_from_any_affine_combination(more):
    Q, g, E, c = coupled()
    phi = 2 * smooth.quadratic(Q, g)
    if more != "nothing":
        term = smooth.logistic if more == "logistic" else smooth.least_squares
        phi += term(E, np.sign(c))
    setup = started(problem_of(phi, E, c), tau=1.3).setup
    model, sigma, one = setup.model, np.float64(0.7), np.float64(1)
    first, second = np.random.default_rng(1).normal(size=(2, SIZE + ROWS))
    w, x = np.split(3 * first - 2 * second, [SIZE])

    @jax.jit
    def both_steps(setup):
        old = Iterate.at(model, w, x)
        images = 3 * images_at(model, first) - 2 * images_at(model, second)
        ours = step_with_images(setup, sigma, one)(old._replace(extra=images), None, 0)
        papers = majorized_step(setup, sigma, one)(old, model.phi.gradient(w), 0)
        return ours, papers._replace(extra=images_at(model, papers.w))

    assert has_images(setup)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-11), *both_steps(setup))


@ON_REQUEST
def test_a_batch_meets_the_kkt_conditions_and_its_answer_is_a_warm_start():
    Q, g, E, c = coupled()

    def solve(scale, **options):
        return mj.solve(problem_of(smooth.quadratic(Q, scale * g), E, c), tol=1e-9, **options)

    scales, upper = np.array([0.5, 1, 2, 4]), np.repeat([1, np.inf], [FIRST, SIZE - FIRST])
    batch = jax.vmap(solve)(scales)
    w = np.hstack([batch.u, batch.v])
    slope = w @ Q + scales[:, None] * g + batch.multiplier @ E
    assert np.all(batch.status == mj.Status.SOLVED)
    assert_allclose(w @ E.T - c, 0, atol=1e-8)
    assert_allclose(np.clip(w - slope, 0, upper), w, atol=1e-7)

    again = solve(1.0, init=jax.tree.map(lambda leaf: leaf[0], batch))
    assert_allclose(np.append(again.u, again.v), w[1], atol=1e-6)


@pytest.mark.parametrize("scale", [1e-45, 1, 1e45])
def test_float32_products_cost_no_digits_at_any_scale(scale):
    Q, g, E, c = coupled()
    solution = mj.solve(problem_of(smooth.quadratic(scale * Q, scale * g), E, c), tol=1e-11)
    w, upper = np.append(solution.u, solution.v), np.repeat([1, np.inf], [FIRST, SIZE - FIRST])
    assert solution.success
    assert_allclose(E @ w, c, atol=1e-10)
    assert_allclose(
        np.clip(w - Q @ w - g - solution.multiplier @ E / scale, 0, upper), w, atol=1e-9
    )


def test_a_check_takes_the_gradient_afresh():
    Q, g, E, c = coupled()
    _, setup, carry, _ = started(problem_of(smooth.quadratic(Q, g), E, c), tol=0, max_iter=20)
    state = jax.jit(run_rounds)(setup, carry.admm)
    w, gradient = state.memory.output[:SIZE], state.memory.output[-SIZE:]
    assert_allclose(gradient, Q @ w + g, atol=1e-13, rtol=0)
