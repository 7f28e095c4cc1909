"""Train a forecast of returns for the portfolio that it leads to, through a CVXPY layer.

w(μ) = argmax μ·w - ½|w|²   subject to   sum(w) = 1,  w >= 0,  |R w| <= limit

The forecast μ is linear in some signals. The loss is the portfolio's realized return, negated.
"""

import argparse

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

from madmm_jax.cvxpy import layer

ASSETS, SIGNALS = 8, 3


def load(days):
    """Simulated signals and returns, and a root of the returns' covariance."""
    random = np.random.default_rng(0)
    signals, exposures = random.normal(size=(days, SIGNALS)), random.normal(size=(SIGNALS, ASSETS))
    noise = random.normal(size=(days, ASSETS)) * np.linspace(0.5, 2, ASSETS)
    returns = np.tanh(signals @ exposures) + noise
    return signals, returns, np.linalg.cholesky(np.cov(returns.T)).T


def portfolio_model(root, limit=0.7):
    w, forecast = cp.Variable(ASSETS, nonneg=True), cp.Parameter(ASSETS)
    constraints = [cp.sum(w) == 1, cp.norm(root @ w) <= limit]
    return cp.Problem(cp.Maximize(forecast @ w - cp.sum_squares(w) / 2), constraints), forecast, w


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--days", type=int, default=256)
    parser.add_argument("--plot", default="cvxpy_layer.png")
    options = parser.parse_args(argv)
    signals, returns, root = load(options.days)
    problem, forecast, w = portfolio_model(root)
    choose = jax.vmap(layer(problem, parameters=[forecast], variables=[w]))

    def loss(weights):
        result = choose(signals @ weights)
        earned = jnp.sum(result.x[0] * returns, axis=1)
        # A day whose solve failed is left out, and then sends no NaN to the gradient.
        return -jnp.mean(jnp.where(result.success, earned, 0))

    optimizer = optax.adam(0.03)

    @jax.jit
    def update(weights, state):
        value, gradient = jax.value_and_grad(loss)(weights)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(weights, change), state, -value

    weights, path = jnp.zeros((SIGNALS, ASSETS)), []
    state = optimizer.init(weights)
    for step in range(options.steps):
        new, state, earned = update(weights, state)
        path.append((weights, float(earned)))
        weights = new
        if step % 10 == 0 or step == options.steps - 1:
            print(f"step {step:3d}  mean return {earned:.4f}")

    _, ax = plt.subplots(layout="constrained")
    ax.plot([earned for _, earned in path])
    ax.set(xlabel="step", ylabel="mean return on the training days")
    ax.figure.savefig(options.plot)
    return path


if __name__ == "__main__":
    main()
