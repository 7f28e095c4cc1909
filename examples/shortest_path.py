"""Learn the costs of a road grid from the routes that they lead to, through an LP.

x(c) = argmin c·x   subject to   one unit flows from corner to corner,  x >= 0

The costs c are linear in some features, and the loss is what the chosen route really takes. The
route jumps from one vertex to the next, so its exact gradient is zero and teaches nothing.
`smoothing` takes the gradient on the central path instead, and leaves the route as it is.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import madmm_jax as mj

FEATURES = 5


def grid(side):
    """The incidence matrix of the roads, which lead east and south, and each crossing's supply."""
    nodes = np.arange(side**2).reshape(side, side)
    tails = np.append(nodes[:, :-1], nodes[:-1])
    heads = np.append(nodes[:, 1:], nodes[1:])
    identity = np.eye(side**2)
    return identity[:, tails] - identity[:, heads], identity[0] - identity[-1]


def load(days, roads):
    """Simulated features, and travel times that depend on them nonlinearly."""
    random = np.random.default_rng(0)
    features, effects = random.normal(size=(days, FEATURES)), random.normal(size=(FEATURES, roads))
    noise = random.uniform(0.8, 1.2, (days, roads))
    return features, np.exp(features @ effects / 3) * noise


def route(costs, side, smoothing=None):
    incidence, supply = grid(side)
    roads = len(costs)
    A = np.vstack([incidence, np.eye(roads)])
    l, u = np.append(supply, np.zeros(roads)), np.append(supply, np.full(roads, np.inf))
    return mj.solve_qp(None, costs, A, l, u, smoothing=smoothing).x


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=5)
    parser.add_argument("--days", type=int, default=100)
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--smoothing", type=float, default=0.1, help="μ; 0 for the exact gradient")
    parser.add_argument("--plot", default="shortest_path.png")
    options = parser.parse_args(argv)
    roads = 2 * options.side * (options.side - 1)
    features, times = load(2 * options.days, roads)
    training = np.arange(len(times)) < options.days
    routes = jax.vmap(lambda costs: route(costs, options.side, options.smoothing or None))
    best = jnp.sum(routes(times) * times, axis=1)

    def regret(model):
        """The time lost against the best routes, on the training days and on the others."""
        taken = jnp.sum(routes(features @ model["weights"] + model["bias"]) * times, axis=1)
        return tuple(taken[days].sum() / best[days].sum() - 1 for days in (training, ~training))

    optimizer = optax.adam(0.05)

    @jax.jit
    def update(model, state):
        (_, unseen), gradient = jax.value_and_grad(regret, has_aux=True)(model)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, change), state, unseen

    start = 0.1 * np.random.default_rng(1).normal(size=(FEATURES, roads))
    model, regrets = {"weights": jnp.asarray(start), "bias": jnp.ones(roads)}, []
    state = optimizer.init(model)
    for step in range(options.steps):
        model, state, unseen = update(model, state)
        regrets.append(float(unseen))
        if step % 10 == 0 or step == options.steps - 1:
            print(f"step {step:3d}  regret on unseen days {regrets[-1]:.1%}")

    _, ax = plt.subplots(layout="constrained")
    ax.plot(regrets)
    ax.set(xlabel="step", ylabel="regret on unseen days")
    ax.figure.savefig(options.plot)
    return regrets


if __name__ == "__main__":
    main()
