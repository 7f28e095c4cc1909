"""Problems large enough for strides and for the duality gap, built around a known solution."""

import numpy as np
import scipy.sparse

import madmm_jax as mj
from madmm_jax import prox, smooth

from .common import UNDECIDED, Outcome, objective_is_right, rows_are_met

KINDS = ["lasso", "denoising", "fused lasso", "inpainting", "equalities"]
SIZE = 2100


def _with_new_values(random, rows, each):
    """A band, whose pattern is the same for all seeds, so that they share one compilation."""
    offsets = np.random.default_rng(rows).integers(1, 60, size=(rows, each)) * (np.arange(each) > 0)
    columns = (np.arange(rows)[:, None] + offsets) % SIZE
    places = np.repeat(np.arange(rows), each), columns.ravel()
    return scipy.sparse.coo_array((random.normal(size=rows * each), places), (rows, SIZE))


def _scaled(matrix, rows, columns):
    values = matrix.data * np.broadcast_to(rows, matrix.shape[0])[matrix.row] * columns[matrix.col]
    return scipy.sparse.coo_array((values, (matrix.row, matrix.col)), matrix.shape)


def _subgradient_of_l1(random, z):
    return np.where(z == 0, random.uniform(-1, 1, len(z)), np.sign(z))


def planted(seed, kind, dtype):
    """The arguments of `minimize`, the objective, the solution, and the rows `A x = b` if any.

    A linear term makes the planted point stationary. Variables and costs have units of their own.
    """
    random = np.random.default_rng(seed)
    unit, cost = 10.0 ** random.uniform(-3, 3, 2)
    spread, weight = random.uniform(0, 2), cost / unit * 10 ** random.uniform(-2, 0.5)
    scales = 10 ** random.uniform(-spread, spread, SIZE)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIZE - 1, SIZE)).tocsr()
    A, X, curvature = None, _with_new_values(random, 3000, 6), cost / unit**2
    if kind in ("lasso", "equalities"):
        # Each row of A meets the support, and so has a size by which to judge it.
        support = (np.arange(SIZE) < 500) | (random.random(SIZE) < 0.1)
        x = unit * random.choice([-1, 1], SIZE) * random.uniform(0.3, 3, SIZE) * support / scales
        X, weight = _scaled(X, curvature**0.5, scales), weight * scales
        terms, gradient = [prox.l1(weight.astype(dtype))], weight * _subgradient_of_l1(random, x)
        D = scipy.sparse.eye_array(SIZE)
    else:
        x = unit * np.repeat(random.normal(size=SIZE // 20), 20)
        gradient = weight * D.T @ _subgradient_of_l1(random, D @ x)
        differences = mj.operators.difference((SIZE, 1))
        terms = [(prox.l1(dtype(weight)), differences)]
        X = _scaled(X, curvature**0.5, scales**0.5)
    if kind in ("denoising", "inpainting"):
        seen = 1 if kind == "denoising" else random.random(SIZE) < 0.3
        X = scipy.sparse.diags_array(np.sqrt(curvature * scales * seen))
    if kind == "equalities":
        A = _scaled(_with_new_values(random, 500, 5), 10 ** random.uniform(-2, 2, 500), scales)
        A, lengths = A.astype(dtype), np.sqrt((A.tocsr() ** 2) @ scales**-2)
        gradient += A.T @ (random.normal(size=500) / lengths * np.mean(weight / scales))
        terms.append((prox.box(b := (A @ x).astype(dtype), b), A))
    X = X.astype(dtype)
    y = (X @ x).astype(dtype)
    linear = (-gradient - X.T @ (X @ x - y)).astype(dtype)
    is_diagonal = kind in ("denoising", "inpainting")
    factor = mj.operators.mask(X.diagonal()) if is_diagonal else X
    phi = smooth.least_squares(factor, y) + smooth.quadratic(None, linear)

    def parts(z):
        return np.sum((X @ z - y) ** 2) / 2, linear @ z, np.sum(weight * np.abs(D @ z))

    return (phi, np.zeros(SIZE, dtype), terms), parts, x, A


def try_large(seed, kind, dtype, precision="auto"):
    arguments, parts, best, A = planted(seed, kind, dtype)
    solution = mj.minimize(*arguments, precision=precision)
    status, x = mj.Status(int(solution.status)).name, np.asarray(solution.x, float)
    size = np.sum(np.abs(parts(best)))
    right = objective_is_right(sum(parts(x)), sum(parts(best)), size, dtype)
    if A is not None:
        right &= rows_are_met(np.abs(A @ (x - best)), A.tocsr(), best, x, dtype)
    false = status not in UNDECIDED and not (status == "SOLVED" and right)
    return Outcome(seed, "SOLVED", status, false)
