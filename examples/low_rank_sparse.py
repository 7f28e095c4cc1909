"""Split a matrix with missing entries into a low-rank part and a sparse part.

minimize a |L|* + b |S|₁ + ½|seen * (L + S - Y)|²

Only the loss couples the two blocks; there is no constraint.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage

import madmm_jax as mj

RANK_WEIGHT, SPARSE_WEIGHT = 1.0, 0.08


def decompose(Y, seen, **settings):
    problem = mj.Problem(
        phi=lambda L, S: ((seen * (L + S - Y)) ** 2).sum() / 2,
        p=mj.prox.nuclear(RANK_WEIGHT),
        q=mj.prox.l1(SPARSE_WEIGHT),
        u0=np.zeros_like(Y),
        v0=np.zeros_like(Y),
    )
    return mj.solve(problem, **settings)


def damaged_wall(size):
    """A photograph of bricks with 5% of its pixels white and 20% missing, and which are seen."""
    wall = skimage.transform.resize(skimage.img_as_float(skimage.data.brick()), (size, size))
    chance = np.random.default_rng(0).random(wall.shape)
    return np.where(chance < 0.05, 1, wall) * (chance < 0.8), chance < 0.8


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--plot", default="low_rank_sparse.png")
    options = parser.parse_args(argv)
    Y, seen = damaged_wall(options.size)
    solution = decompose(Y, seen)
    print(solution)

    figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
    pictures = {"given": Y, "low rank": solution.u, "sparse": solution.v}
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=0.8)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.plot)
    return solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
