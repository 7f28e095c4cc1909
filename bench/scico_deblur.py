"""Deblurring by SCICO's ADMM with its FFT solver. `imaging` runs this in SCICO's environment."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, CircularConvolveSolver

RHO = 0.03  # near the penalty that madmm_jax adapts to


class UnitBox(functional.Functional):
    has_eval, has_prox = False, True

    def prox(self, v, lam=1.0, **_):
        return jnp.clip(v, 0, 1)


def main(file):
    jax.config.update("jax_enable_x64", True)
    given = dict(np.load(file))
    y, kernel = jnp.asarray(given["y"]), jnp.asarray(given["kernel"])
    blur = linop.CircularConvolve(kernel, y.shape, input_dtype=y.dtype, h_center=(4, 4))
    gradient = linop.FiniteDifference(y.shape, y.dtype, circular=True)
    solver = ADMM(
        f=loss.SquaredL2Loss(y=y, A=blur),
        g_list=[float(given["weight"]) * functional.L21Norm(), UnitBox()],
        C_list=[gradient, linop.Identity(y.shape, y.dtype)],
        rho_list=[RHO, RHO / 5],
        x0=y,
        subproblem_solver=CircularConvolveSolver(),
    )
    solver.step()  # it compiles here, so the first step is not timed
    pictures, seconds, started = [], [], time.perf_counter()
    for step in range(2, given["steps"][-1] + 1):
        solver.step()
        if step in given["steps"]:
            pictures.append(np.asarray(solver.x))
            seconds.append(time.perf_counter() - started)
    np.savez(file, pictures=pictures, seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1])
