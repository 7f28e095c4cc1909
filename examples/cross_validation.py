"""Choose the weight of a constrained lasso by five-fold cross-validation, and then by its gradient.

The model predicts from the logarithms of a composition, so its coefficients must sum to zero:

    minimize mean((X b + c - y)²) / 2 + λ |b|₁   subject to   sum(b) = 0
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.optimize

import madmm_jax as mj
from madmm_jax import plot, prox

FOLDS = 5


def load(path=None):
    """The logarithms, a response, and for each fold which samples it holds out."""
    if path:
        data = scipy.io.loadmat(path)
        X, y = data["X"], data["Y"].ravel()
    else:
        from sklearn.datasets import load_wine

        wine = load_wine().data
        X, y = np.log(wine[:, 1:]), wine[:, 0]
    folds = np.random.default_rng(0).permutation(len(y)) % FOLDS
    return X, y, folds == np.arange(FOLDS)[:, None]


def model(X, y, held_out):
    """The fit of all folds for a weight, and its score."""

    def errors(x):
        return X @ x["b"] + x["c"] - y

    def fit(weight):
        def of_fold(used):
            terms = [
                (prox.l1(weight), lambda x: x["b"]),
                (prox.box(0, 0), lambda x: x["b"].sum()),
            ]
            start = {"b": np.zeros(X.shape[1]), "c": 0.0}
            return mj.minimize(lambda x: used @ errors(x) ** 2 / (2 * used.sum()), start, terms)

        return jax.vmap(of_fold)(1.0 - held_out)

    def validation_error(solution, weight):
        return jnp.sum(held_out * jax.vmap(errors)(solution.x) ** 2) / len(y)

    return fit, validation_error


def refined(fit, score, lower, upper, start):
    """The weight of least score between two of the grid, and that score."""

    @jax.jit
    @jax.value_and_grad
    def error(logarithm):
        weight = jnp.exp(logarithm[0])
        return score(fit(weight), weight)

    found = scipy.optimize.minimize(
        lambda t: jax.tree.map(np.float64, error(t)),
        np.log([start]),
        jac=True,
        bounds=[np.log([lower, upper])],
    )
    return np.exp(found.x[0]), found.fun


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", help="a .mat file with X and Y; by default, scikit-learn's wines")
    parser.add_argument("--points", type=int, default=12)
    parser.add_argument("--plot", default="cross_validation.png")
    options = parser.parse_args(argv)
    X, y, held_out = load(options.data)
    fit, score = model(X, y, held_out)

    largest = np.ptp((X - X.mean(0)).T @ y) / (2 * len(y))  # from here on, b = 0
    weights = largest * np.geomspace(1e-3, 1, options.points)
    result = mj.sweep(fit, params={"weight": weights}, score=score)
    best, spacing = result.best["weight"], weights[1] / weights[0]
    print(f"On the grid:     weight {best:.5f}, validation error {result.score.min():.6f}")
    weight, error = refined(fit, score, best / spacing, best * spacing, best)
    print(f"By the gradient: weight {weight:.5f}, validation error {error:.6f}")

    ax = plot.sweep(result)
    ax.plot(weight, error, "kx", label="by the gradient")
    ax.legend()
    ax.figure.savefig(options.plot)
    return result, weight, error


if __name__ == "__main__":
    main()
