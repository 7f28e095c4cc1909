"""One nearest correlation matrix of order 3250."""

import resource
import time

import jax
import numpy as np
import scipy.io

import madmm_jax as mj
from examples.nearest_correlation import nearest_correlation

from ..problems import data
from ..report import duration, table


def correlation():
    G, started = scipy.io.loadmat(data("correlation", "bccd16.mat"))["A"], time.perf_counter()
    solution = jax.block_until_ready(nearest_correlation(G))
    row = {
        "status": mj.Status(int(solution.status)).name,
        "steps": int(solution.iterations),
        "time, with compilation": duration(time.perf_counter() - started),
        "peak memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB",
        "distance": f"{np.linalg.norm(solution.x - G):.4f}",
    }
    print("### Nearest correlation matrix of order 3250\n")
    table([row])
