"""Reconstruct a complex image from a quarter of its Fourier coefficients, as in MRI.

minimize ½|sampled * (F x - y)|² + WEIGHT sum(|∇x|)   over complex x

The magnitude is the scan of a head that comes with Matplotlib. Its phase, the sampling and the
noise are simulated.
"""

import argparse
import gzip

import jax.numpy as jnp
import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np
import skimage

import madmm_jax as mj

WEIGHT, NOISE, SHARE = 3e-3, 5e-3, 0.25


def reconstruct(y, sampled, **settings):
    misfit = mj.smooth.least_squares(lambda x: jnp.fft.fft2(x, norm="ortho"), y, weights=sampled)
    variation = mj.prox.l1(WEIGHT), mj.operators.difference(y.shape, periodic=True)
    return mj.minimize(misfit, np.zeros_like(y), [variation], **settings)


def scan(size):
    """The true image, its noisy Fourier coefficients, and which of them were measured."""
    with gzip.open(matplotlib.cbook.get_sample_data("s1045.ima.gz", asfileobj=False)) as file:
        head = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    magnitude = skimage.transform.resize(head / head.max(), (size, size))
    rows, columns = np.indices((size, size)) / size - 0.5
    image = magnitude * np.exp(3j * (rows + 2 * columns**2))
    random, frequencies = np.random.default_rng(0), np.fft.fftfreq(size)
    radius = np.hypot(*np.meshgrid(frequencies, frequencies))
    rank = random.random(image.shape) * radius**2  # low frequencies are the likelier
    sampled = rank <= np.quantile(rank, SHARE)
    noise = NOISE * (random.normal(size=image.shape) + 1j * random.normal(size=image.shape))
    return image, sampled * (np.fft.fft2(image, norm="ortho") + noise), sampled


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--plot", default="mri.png")
    options = parser.parse_args(argv)
    image, y, sampled = scan(options.size)
    solution = reconstruct(y, sampled)
    print(solution)

    figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), layout="constrained")
    pictures = {"true": image, "zero-filled": np.fft.ifft2(y, norm="ortho"), "solved": solution.x}
    for ax, (title, picture) in zip(axes, pictures.items(), strict=False):
        error = np.linalg.norm(picture - image) / np.linalg.norm(image)
        ax.imshow(np.abs(picture), cmap="gray", vmin=0, vmax=1)
        ax.set(title=f"{title}, error {error:.1%}", xticks=[], yticks=[])
    axes[3].imshow(np.angle(solution.x), cmap="twilight", vmin=-np.pi, vmax=np.pi)
    axes[3].set(title="solved, phase", xticks=[], yticks=[])
    figure.savefig(options.plot)
    return solution


if __name__ == "__main__":
    main()
