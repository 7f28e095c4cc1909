"""An efficient frontier in one batch.

For each target return t:   minimize xᵀΣx   subject to   sum(x) = 1,  μᵀx = t,  x >= 0
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import madmm_jax as mj


@jax.jit
def frontier(mean, covariance, targets):
    n = len(mean)
    A = mj.operators.stack(jnp.vstack([jnp.ones(n), mean]), 1.0)

    def least_variance(target, init=None):
        lower = jnp.concatenate([jnp.array([1, target]), jnp.zeros(n)])
        return mj.solve_qp(2 * covariance, 0.0, A, lower, lower.at[2:].set(jnp.inf), init=init)

    # The solution is piecewise linear in the target, so a few solves nearly give all the others.
    few = jnp.linspace(targets.min(), targets.max(), min(len(targets), 64))
    rough = jax.vmap(least_variance)(few)
    between = jax.vmap(lambda values: jnp.interp(targets, few, values), 1, 1)
    return jax.vmap(least_variance)(targets, (between(rough.x), between(rough.y)))


def read_or_library(path):
    """Beasley's format: n; n lines of mean and deviation; lines of `i j correlation`."""
    numbers = np.array(Path(path).read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, values = numbers[1 + 2 * n :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    correlation[i.astype(int) - 1, j.astype(int) - 1] = values
    correlation = np.where(correlation != 0, correlation, correlation.T)
    return mean, correlation * np.outer(deviation, deviation)


def load_stocks():
    from skfolio.datasets import load_sp500_dataset

    returns = load_sp500_dataset().pct_change().dropna().to_numpy()
    return 252 * returns.mean(0), 252 * np.cov(returns.T)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="an OR-Library file; by default, 20 stocks from skfolio")
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--plot", default="frontier.png")
    options = parser.parse_args(argv)
    mean, covariance = read_or_library(options.data) if options.data else load_stocks()
    targets = np.linspace(mean.min(), mean.max(), options.points)
    solution = frontier(mean, covariance, targets)
    print(solution)

    _, ax = plt.subplots(layout="constrained")
    ax.plot(np.sqrt(solution.objective), targets, label="least risk")
    ax.plot(np.sqrt(np.diag(covariance)), mean, ".", label="single assets")
    ax.set(xlabel="standard deviation", ylabel="mean return")
    ax.legend()
    ax.figure.savefig(options.plot)
    return solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
