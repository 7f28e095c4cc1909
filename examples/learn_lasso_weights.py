"""Learn one penalty weight for each feature of a constrained lasso, on the validation loss.

b(w) = argmin ½|X b - y|² + sum(w * |b|)   subject to   sum(b) = 0
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import madmm_jax as mj


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--plot", default="learn_lasso_weights.png")
    options = parser.parse_args(argv)
    X, y = load_diabetes(return_X_y=True)
    X, y = X / X.std(0), (y - y.mean()) / y.std()
    train, validate = slice(60), slice(60, None)

    def validation_loss(log_weights):
        loss = mj.smooth.least_squares(X[train], y[train])
        terms = [mj.prox.l1(jnp.exp(log_weights)), (mj.prox.box(0, 0), jnp.sum)]
        lasso = mj.minimize(loss, np.zeros(X.shape[1]), terms)
        return jnp.mean((X[validate] @ lasso.x - y[validate]) ** 2)

    optimizer = optax.adam(0.1)

    @jax.jit
    def update(log_weights, state):
        loss, gradient = jax.value_and_grad(validation_loss)(log_weights)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(log_weights, change), state, loss

    log_weights, losses = jnp.zeros(X.shape[1]), []
    state = optimizer.init(log_weights)
    for step in range(options.steps):
        log_weights, state, loss = update(log_weights, state)
        losses.append(float(loss))
        if step % 10 == 0 or step == options.steps - 1:
            print(f"step {step:3d}  validation loss {loss:.4f}")

    _, ax = plt.subplots(layout="constrained")
    ax.plot(losses)
    ax.set(xlabel="step", ylabel="validation loss")
    ax.figure.savefig(options.plot)
    return losses


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
