"""Train an Equinox model that ends in a constrained layer, so that every output is feasible.

It sees the top half of a digit and predicts the bottom half, knowing that half's total ink:

output = argmin ½|x - network(top)|² + smoothing |Δx|²   subject to   0 <= x <= 1,  sum(x) = ink

Δ takes differences down each column. The layer's smoothing is learned with the network's weights.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import madmm_jax as mj
from madmm_jax import prox

HALF, HIDDEN, BATCH = (4, 8), 64, 64


class Completion(eqx.Module):
    network: eqx.nn.MLP
    log_smoothing: jax.Array

    def __call__(self, top, ink):
        guess = self.network(top.ravel()).reshape(HALF)

        def loss(x):
            roughness = jnp.sum(jnp.diff(x, axis=0) ** 2)
            return jnp.sum((x - guess) ** 2) / 2 + jnp.exp(self.log_smoothing) * roughness

        return mj.minimize(loss, jnp.zeros(HALF), [prox.box(0, 1), (prox.box(ink, ink), jnp.sum)])


def batch_loss(model, images):
    top, bottom = jnp.split(images, 2, axis=1)
    output = jax.vmap(model)(top, bottom.sum((1, 2)))
    errors = jnp.mean((output.x - bottom) ** 2, axis=(1, 2))
    return jnp.mean(jnp.where(output.success, errors, 0))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--plot", default="constrained_network.png")
    options = parser.parse_args(argv)
    images, random = load_digits().images / 16, np.random.default_rng(0)
    pixels = HALF[0] * HALF[1]
    network = eqx.nn.MLP(pixels, pixels, HIDDEN, depth=1, key=jax.random.key(0))
    model, optimizer = Completion(network, jnp.full((), -2.0, float)), optax.adam(0.01)

    @eqx.filter_jit
    def update(model, state, batch):
        loss, gradient = eqx.filter_value_and_grad(batch_loss)(model, batch)
        change, state = optimizer.update(gradient, state)
        return eqx.apply_updates(model, change), state, loss

    state, losses = optimizer.init(eqx.filter(model, eqx.is_array)), []
    for step in range(options.steps):
        model, state, loss = update(model, state, random.choice(images, BATCH))
        losses.append(float(loss))
        if step % 50 == 0 or step == options.steps - 1:
            print(f"step {step:3d}  loss {loss:.4f}  smoothing {np.exp(model.log_smoothing):.3f}")

    _, ax = plt.subplots(layout="constrained")
    ax.plot(losses)
    ax.set(xlabel="step", ylabel="mean squared error")
    ax.figure.savefig(options.plot)
    return losses


if __name__ == "__main__":
    main()
