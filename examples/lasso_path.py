"""A lasso path for compositional data, whose coefficients must sum to zero.

For each weight λ:   minimize ½|X b - y|² + λ |b|₁   subject to   sum(b) = 0
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.io

import madmm_jax as mj


def lasso_path(X, y, weights, tol=1e-6):
    # The loss acts on u = b, and the prox on v = (sum(b), b).
    loss = mj.smooth.on(mj.smooth.least_squares(X, y), "u")
    A = mj.operators.stack(np.ones(X.shape[1]), 1.0)

    def lasso(weight):
        q = mj.prox.separable_sum((mj.prox.box(0, 0), mj.prox.l1(weight)))
        return mj.Problem(phi=loss, q=q, A=A, B=-1.0)

    return mj.sweep(lasso, params={"weight": weights}, tol=tol)


def load(path=None):
    """Centred log abundances and a centred response."""
    if path:
        data = scipy.io.loadmat(path)
        X, y = data["X"], data["Y"].ravel()
    else:
        from sklearn.datasets import load_wine

        wine = load_wine().data
        X, y = np.log(wine[:, 1:]), wine[:, 0]
    return X - X.mean(0), y - y.mean()


def path_weights(X, y, count):
    """From the least weight that gives b = 0 down to a hundredth of it."""
    return np.ptp(X.T @ y) / 2 * np.geomspace(1, 0.01, count)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a .mat file with X and Y; by default, scikit-learn's wines")
    parser.add_argument("--points", type=int, default=50)
    parser.add_argument("--plot", default="lasso_path.png")
    options = parser.parse_args(argv)
    X, y = load(options.data)
    weights = path_weights(X, y, options.points)
    path = lasso_path(X, y, weights)
    print(path)

    _, ax = plt.subplots(layout="constrained")
    ax.semilogx(weights, path.v[1])
    ax.set(xlabel="weight of the penalty", ylabel="coefficient")
    ax.figure.savefig(options.plot)
    return path


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
