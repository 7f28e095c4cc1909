"""Train a network whose last layer is a QP, so that every output obeys the constraints.

It sees the top half of a digit and predicts the bottom half, knowing that half's total ink:

output = argmin ½|x - network(top)|²   subject to   0 <= x <= 1,  sum(x) = ink
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import madmm_jax as mj

PIXELS, HIDDEN, BATCH = 32, 64, 64


def predict(layers, top, ink):
    (W1, b1), (W2, b2) = layers
    guess = jnp.tanh(top @ W1 + b1) @ W2 + b2
    A = jnp.vstack([jnp.ones(PIXELS), jnp.eye(PIXELS)])
    lower, upper = jnp.append(ink, jnp.zeros(PIXELS)), jnp.append(ink, jnp.ones(PIXELS))
    return mj.solve_qp(1.0, -guess, A, lower, upper)


def batch_loss(layers, images):
    top, bottom = images[:, :PIXELS], images[:, PIXELS:]
    output = jax.vmap(predict, (None, 0, 0))(layers, top, bottom.sum(1))
    errors = jnp.mean((output.x - bottom) ** 2, axis=1)
    return jnp.mean(jnp.where(output.success, errors, 0))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--plot", default="constrained_network.png")
    options = parser.parse_args(argv)
    images, random = load_digits().data / 16, np.random.default_rng(0)
    shapes = (PIXELS, HIDDEN), (HIDDEN, PIXELS)
    layers = [(random.normal(size=shape) / 20, np.zeros(shape[1])) for shape in shapes]
    optimizer = optax.adam(0.01)

    @jax.jit
    def update(layers, state, batch):
        loss, gradient = jax.value_and_grad(batch_loss)(layers, batch)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(layers, change), state, loss

    state, losses = optimizer.init(layers), []
    for step in range(options.steps):
        layers, state, loss = update(layers, state, random.choice(images, BATCH))
        losses.append(float(loss))
        if step % 50 == 0 or step == options.steps - 1:
            print(f"step {step:3d}  loss {loss:.4f}")

    _, ax = plt.subplots(layout="constrained")
    ax.plot(losses)
    ax.set(xlabel="step", ylabel="mean squared error")
    ax.figure.savefig(options.plot)
    return losses


if __name__ == "__main__":
    main()
