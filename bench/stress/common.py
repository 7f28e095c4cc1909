"""What the kinds of problem share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

UNDECIDED = "MAX_ITER", "INACCURATE"


def tolerance(dtype):
    return 1e-6 if dtype == np.float64 else 1e-4


def objective_is_right(value, best, size, dtype):
    """Within ten tolerances. `size` is that of the objective's terms at the solution: it sets what
    rounding costs, and what counts as zero."""
    allowed = 10 * tolerance(dtype) * max(abs(best), 1e-3 * size)
    return bool(abs(value - best) <= allowed + 2 * np.finfo(dtype).eps * size)


def rows_are_met(violation, A, solution, point, dtype):
    """Each to ten tolerances of its own terms. Rounding the point may cost it a little more."""
    # Where solutions are many, the point may be a larger one.
    terms = np.maximum(np.abs(A) @ np.abs(solution), np.minimum(np.abs(A) @ np.abs(point), 1))
    rounding = 2 * np.finfo(dtype).eps * (np.abs(A) @ np.abs(point))
    return bool(np.all(violation <= 10 * tolerance(dtype) * terms + rounding))


class Outcome(NamedTuple):
    seed: int
    truth: str
    status: str
    false: bool

    @property
    def decided(self):
        return self.status == self.truth


def ill_conditioned(random, rows, columns, condition, rank):
    left, right = (np.linalg.qr(random.normal(size=(n, n)))[0] for n in (rows, columns))
    return left[:, :rank] * np.geomspace(1, 1 / condition, rank) @ right[:rank]


def stored(matrix):
    """Sparse, but with every entry stored, so that all seeds share one compilation."""
    return scipy.sparse.coo_array((matrix.ravel(), np.indices(matrix.shape).reshape(2, -1)))
