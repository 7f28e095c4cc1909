"""Model-predictive control in `lax.scan`: a pen with limited speed and force traces an outline.

At each step, over the accelerations a of the next HORIZON steps:

minimize ½|positions - outline|² + ½ EFFORT |a|²   subject to   |a| <= FORCE,  |speeds| <= SPEED

The matrices never change, so they are prepared once; each solve starts from the one before.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import skimage

import madmm_jax as mj

HORIZON, EFFORT, FORCE, SPEED = 15, 1.0, 1.0, 4.0

# A plan lists the two coordinates of each step in turn. These maps give its speeds and positions.
TO_SPEEDS = np.kron(np.tri(HORIZON), np.eye(2))
TO_POSITIONS = TO_SPEEDS @ TO_SPEEDS
P = TO_POSITIONS.T @ TO_POSITIONS + EFFORT * np.eye(2 * HORIZON)
A = np.vstack([np.eye(2 * HORIZON), TO_SPEEDS])
LIMITS = np.repeat([FORCE, SPEED], 2 * HORIZON)


def vectors(position, speed, ahead, xp=jnp):
    """q, l and u for this state and the next points of the outline."""
    speeds = xp.tile(speed, HORIZON)
    coasting = xp.tile(position, HORIZON) + TO_SPEEDS @ speeds
    used = xp.concatenate([xp.zeros(2 * HORIZON), speeds])
    return TO_POSITIONS.T @ (coasting - ahead.ravel()), -LIMITS - used, LIMITS - used


@jax.jit
def trace(start, windows):
    """The pen's positions, and whether each step's QP was solved."""
    q, l, u = vectors(start, jnp.zeros(2), windows[0])
    prepared = mj.prepare_qp(P, q, A, l, u)

    def step(state, ahead):
        position, speed, guess = state
        q, l, u = vectors(position, speed, ahead)
        plan = mj.solve_qp(P, q, A, l, u, init=guess, prepared=prepared)
        speed = speed + plan.x[:2]
        shifted = jnp.roll(plan.x, -2), jnp.roll(plan.y.reshape(2, -1), -2, axis=1).ravel()
        return (position + speed, speed, shifted), (position + speed, plan.success)

    return jax.lax.scan(step, (start, jnp.zeros(2), (0 * q, 0 * l)), windows)[1]


def horse_outline(steps):
    """Its first point, and for each step the points that lie ahead."""
    points = max(skimage.measure.find_contours(skimage.data.horse(), 0.5), key=len)[::5, ::-1]
    index = np.arange(1, steps + 1)[:, None] + np.arange(HORIZON)
    return points[0], points[index % len(points)]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=530)
    parser.add_argument("--plot", default="control.png")
    options = parser.parse_args(argv)
    start, windows = horse_outline(options.steps)
    positions, solved = trace(start, windows)
    print(f"{solved.sum()} of {len(solved)} QPs solved")

    _, ax = plt.subplots(layout="constrained")
    ax.plot(*windows[:, 0].T, color="0.7", linewidth=3, label="outline")
    ax.plot(*positions.T, linewidth=1, label="pen")
    ax.set(aspect="equal")
    ax.invert_yaxis()
    ax.legend()
    ax.figure.savefig(options.plot)
    return positions, solved


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
