"""What the two kinds of problem share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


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
