"""Which stocks depend on each other directly, once hidden factors such as the market are removed.

minimize -log det(S - L) + <C, S - L> + SPARSITY |S off its diagonal|₁ + RANK trace(L),   L ⪰ 0

C is the correlation matrix, and S - L its estimated inverse: S is sparse, and L has one dimension
for each hidden factor. The loss couples S and L, which become the two blocks of the paper's form.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from skfolio.datasets import load_sp500_dataset

import madmm_jax as mj
from madmm_jax import prox

SPARSITY, RANK = 0.05, 0.15


def fit(C):
    def loss(x):
        S, L = x
        return -jnp.linalg.slogdet(S - L)[1] + jnp.vdot(C, S - L) + RANK * jnp.trace(L)

    identity = np.eye(len(C), dtype=C.dtype)
    terms = [(prox.l1(SPARSITY * (1 - identity)), lambda x: x[0]), (prox.psd(), lambda x: x[1])]
    return mj.minimize(loss, (identity, 0 * identity), terms)


def load(stocks):
    returns = load_sp500_dataset().pct_change().dropna().iloc[:, :stocks]
    return list(returns.columns), np.corrcoef(returns.to_numpy().T)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stocks", type=int, default=20, help="at most 20")
    parser.add_argument("--plot", default="latent_graphical_lasso.png")
    options = parser.parse_args(argv)
    names, C = load(options.stocks)
    solution = fit(C)
    S, L = solution.x
    print(solution)
    print(f"{np.linalg.matrix_rank(L, tol=1e-3)} hidden factors")
    links = [f"{names[i]}-{names[j]}" for i, j in np.argwhere(np.triu(S, 1))]
    print(f"{len(links)} direct links: {' '.join(links)}")

    figure, axes = plt.subplots(1, 2, figsize=(10, 5.5), layout="constrained")
    pictures = {"correlations": C, "direct links, -S": -S}
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.imshow(picture * (1 - np.eye(len(C))), cmap="RdBu_r", vmin=-0.8, vmax=0.8)
        ax.set_xticks(range(len(C)), names, rotation=90)
        ax.set_yticks(range(len(C)), names)
        ax.set(title=title)
    figure.savefig(options.plot)
    return solution


if __name__ == "__main__":
    main()
