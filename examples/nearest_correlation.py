"""The weighted nearest correlation matrix, with some entries held fixed.

minimize ½ sum(W * (X - G)²)   subject to   X ⪰ 0,  diag(X) = 1,  X = G where fixed
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import madmm_jax as mj


def nearest_correlation(G, weights=1.0, fixed=False, **settings):
    diagonal = np.eye(len(G), dtype=bool)
    held = np.nonzero(diagonal | fixed)
    values = np.where(diagonal, 1.0, G)[held]
    distance = mj.smooth.least_squares(None, G, weights=weights)
    terms = [mj.prox.psd(), (mj.prox.box(values, values), lambda X: X[held])]
    return mj.minimize(distance, np.zeros_like(G), terms, **settings)


def stressed_stocks():
    """Real correlations, with a scenario for five stocks that the others contradict."""
    from skfolio.datasets import load_sp500_dataset

    G = np.corrcoef(load_sp500_dataset().pct_change().dropna().to_numpy().T)
    signs, fixed = np.array([1, 1, 1, -1, -1]), np.zeros_like(G, bool)
    G[:5, :5], fixed[:5, :5] = 0.9 * np.outer(signs, signs) + 0.1 * np.eye(5), True
    return G, fixed


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a CSV matrix; by default, 20 stocks from skfolio")
    parser.add_argument("--fixed", help="a CSV matrix that is 1 where an entry must stay")
    parser.add_argument("--weights", help="a CSV matrix of weights")
    parser.add_argument("--plot", default="nearest_correlation.png")
    options = parser.parse_args(argv)

    def read(path, default):
        return np.loadtxt(path, delimiter=",", encoding="utf-8-sig") if path else default

    G, fixed = (read(options.data, None), 0) if options.data else stressed_stocks()
    solution = nearest_correlation(G, read(options.weights, 1.0), read(options.fixed, fixed) != 0)
    print(solution)
    print(f"distance {np.linalg.norm(solution.x - G):.6f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    reach = np.abs(solution.x - G).max()
    figure.colorbar(left.imshow(solution.x - G, cmap="RdBu_r", vmin=-reach, vmax=reach))
    left.set(title="change of each entry", xticks=[], yticks=[])
    right.plot(np.linalg.eigvalsh(G), "o", label="given")
    right.plot(np.linalg.eigvalsh(solution.x), ".", label="nearest")
    right.set(title="eigenvalues", xticks=[])
    right.grid()
    right.legend()
    figure.savefig(options.plot)
    return solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
