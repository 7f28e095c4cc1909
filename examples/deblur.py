"""Total-variation deblurring of a photograph.

minimize ½|k * x - y|² + λ sum(|∇x|₂)   subject to   0 <= x <= 1

The blur and the differences are periodic, so the step in x is exact, by FFT.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage

import madmm_jax as mj

WEIGHT = 2e-3


def deblur(blurred, kernel, weight=WEIGHT, **settings):
    blur = mj.operators.convolution(kernel, blurred.shape, periodic=True)
    gradient = mj.operators.difference(blurred.shape, periodic=True)
    loss = mj.smooth.least_squares(blur, blurred)
    terms = [(mj.prox.group_lasso(weight, axis=0), gradient), mj.prox.box(0, 1)]
    return mj.minimize(loss, np.zeros_like(blurred), terms, **settings)


def photograph(size):
    """The sharp picture, a blurred and noisy copy, and the kernel."""
    sharp = skimage.transform.resize(skimage.img_as_float(skimage.data.camera()), (size, size))
    bell = np.exp(-(np.arange(-4, 5) ** 2) / 8)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    noise = 0.01 * np.random.default_rng(0).normal(size=sharp.shape)
    return sharp, scipy.ndimage.convolve(sharp, kernel, mode="wrap") + noise, kernel


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--plot", default="deblur.png")
    options = parser.parse_args(argv)
    sharp, blurred, kernel = photograph(options.size)
    solution = deblur(blurred, kernel, tol=1e-3)
    print(solution)

    figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
    pictures = {"original": sharp, "blurred, with noise": blurred, "restored": solution.x}
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.plot)
    return solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
