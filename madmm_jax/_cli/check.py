"""`madmm check`: solve problems with known answers on whatever device JAX finds."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import __version__, operators, prox
from .._api.minimize import minimize
from .._api.qp import solve_qp
from .._api.solve import solve
from .._model.problem import Problem
from .._model.solution import Status
from .output import print_table

ALLOWED_ERRORS = {"float32": 1e-2, "float64": 1e-4}
"""In a solution or a derivative, relative to its largest entry: a hundred default tolerances."""

_VARIABLES, _ROWS, _ACTIVE, _MEMBERS, _ORDER = 8, 12, 3, 32, 6
_SIDE, _STRIPE, _WEIGHT = 256, 4, 0.25


class Case(NamedTuple):
    name: str
    run: Callable[..., tuple[Array, Array]]
    """From the data to the status, and to what `answer` should equal."""
    data: Sequence[np.ndarray]
    answer: np.ndarray
    status: Status = Status.SOLVED
    is_sharded: bool = False
    """Whether the rows of its data are spread over all devices."""


class _PlantedQP(NamedTuple):
    data: tuple[np.ndarray, ...]
    """P, q, A and the upper bounds."""
    x: np.ndarray
    gradient: np.ndarray
    """Of the sum of x, with respect to q."""

    @staticmethod
    def draw(seed: int) -> "_PlantedQP":
        """The data are made to fit a chosen solution, with chosen rows active."""
        random = np.random.default_rng(seed)
        factor, A = (random.normal(size=(rows, _VARIABLES)) for rows in (_VARIABLES, _ROWS))
        P = factor.T @ factor / _VARIABLES + np.eye(_VARIABLES)
        x, active = random.normal(size=_VARIABLES), A[:_ACTIVE]
        q = -P @ x - active.T @ random.uniform(1, 2, _ACTIVE)
        upper = A @ x + (np.arange(_ROWS) >= _ACTIVE)
        kkt = np.block([[P, active.T], [active, np.zeros((_ACTIVE, _ACTIVE))]])
        gradient = -np.linalg.solve(kkt, np.pad(np.ones(_VARIABLES), (0, _ACTIVE)))
        return _PlantedQP((P, q, A, upper), x, gradient[:_VARIABLES])


def _qp(P: Array, q: Array, A: Array, upper: Array) -> tuple[Array, Array]:
    solution = solve_qp(P, q, A, None, upper)
    return solution.status, solution.x


def _certificate(P: Array, q: Array, A: Array, upper: Array) -> tuple[Array, Array]:
    solution = solve_qp(P, q, A, None, upper)
    return solution.status, solution.y / jnp.max(solution.y)


@jax.jit
@jax.vmap
def _qps_with_gradients(P: Array, q: Array, A: Array, upper: Array) -> tuple[Array, Array]:
    def total(q: Array) -> tuple[Array, tuple[Array, Array]]:
        status, x = _qp(P, q, A, upper)
        return jnp.sum(x), (status, x)

    gradient, (status, x) = jax.grad(total, has_aux=True)(q)
    return status, jnp.stack([x, gradient])


@jax.jit
def _nearest_density(target: Array) -> tuple[Array, Array]:
    """The nearest positive semidefinite matrix of trace 1, with φ and A as plain functions."""
    problem = Problem(
        phi=lambda X: jnp.sum((X - target) ** 2),
        p=prox.psd(),
        A=jnp.trace,
        c=1.0,
        u0=jnp.zeros_like(target),
    )
    solution = solve(problem)
    return solution.status, solution.u


def _denoised(image: Array) -> tuple[Array, Array]:
    """By total variation, with no matrix."""
    variation = prox.l1(_WEIGHT), operators.difference(image.shape)
    solution = minimize(lambda x: jnp.sum((x - image) ** 2) / 2, image, [variation])
    return solution.status, solution.x


def _stripes(side: int) -> tuple[list[np.ndarray], np.ndarray]:
    """An image, and what denoising makes of it: each edge draws its two stripes together."""
    stripe = np.arange(side) // _STRIPE
    edges = 2 - (stripe == 0) - (stripe == stripe[-1])
    image = np.repeat(stripe[:, None] % 2.0, side, axis=1)
    return [image], image + (1 - 2 * image) * edges[:, None] * _WEIGHT / _STRIPE


def cases() -> list[Case]:
    members = [_PlantedQP.draw(seed) for seed in range(_MEMBERS)]
    batch = [np.stack(arrays) for arrays in zip(*(member.data for member in members), strict=True)]
    answers = np.array([(member.x, member.gradient) for member in members])

    # Two opposed rows that leave no room, and no bound on the others.
    P, q, A, _ = members[0].data
    opposed = np.arange(_ROWS) < 2
    infeasible = (P, q, np.vstack([-A[1], A[1:]]), np.where(opposed, -1, np.inf))

    # The answer lowers every eigenvalue by one amount, and clips at 0.
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(_ORDER, _ORDER)))[0]
    kept = np.pad([0.5, 0.3, 0.2], (0, _ORDER - 3))
    target = basis * np.where(kept > 0, kept + 1, -1) @ basis.T
    devices = jax.device_count()
    side = math.ceil(_SIDE / (devices * _STRIPE)) * devices * _STRIPE
    sharded = Case(f"an image on {devices} devices", _denoised, *_stripes(side), is_sharded=True)
    return [
        Case("a QP", _qp, members[0].data, members[0].x),
        Case("an infeasible QP", _certificate, infeasible, 1.0 * opposed, Status.INFEASIBLE),
        Case(f"{_MEMBERS} QPs, with gradients", _qps_with_gradients, batch, answers),
        Case("a semidefinite problem", _nearest_density, [target], basis * kept @ basis.T),
        Case(f"an image of {_SIDE} by {_SIDE}", _denoised, *_stripes(_SIDE)),
        *[sharded] * (devices > 1),
    ]


def _measure(case: Case, dtype: str) -> dict[str, str]:
    seconds = []
    with jax.enable_x64(dtype == "float64"):
        data = [jnp.asarray(array, dtype) for array in case.data]
        if case.is_sharded:
            mesh = jax.make_mesh((jax.device_count(),), ("rows",))
            data = jax.device_put(data, jax.NamedSharding(mesh, jax.P("rows")))
        for _ in range(2):
            started = time.perf_counter()
            status, found = jax.block_until_ready(case.run(*data))
            seconds.append(time.perf_counter() - started)
    error = np.abs(np.asarray(found, float) - case.answer).max() / np.abs(case.answer).max()
    statuses = {Status(code) for code in np.ravel(status)}
    right = statuses == {case.status} and error <= ALLOWED_ERRORS[dtype]
    return {
        "status": ", ".join(status.name for status in sorted(statuses)),
        "error": f"{error:.0e}",
        "first call (s)": f"{seconds[0]:.1f}",
        "again (ms)": f"{1e3 * seconds[1]:.1f}",
        "result": "ok" if right else "WRONG",
    }


def check(dtypes: Sequence[str]) -> bool:
    """Return whether every answer was right."""
    device = jax.devices()[0]
    print(
        f"madmm {__version__}, JAX {jax.__version__}, on {device.platform} ({device.device_kind})"
    )
    rows = []
    for dtype in dtypes:
        if dtype == "float64" and device.platform == "tpu":
            print("Skipping float64, which a TPU lacks.")
            continue
        print(f"Compiling and solving in {dtype} ...", flush=True)
        for case in cases():
            row = {"problem": case.name, "precision": dtype}
            try:
                rows.append(row | _measure(case, dtype))
            except Exception as error:  # a new device may fail in any way, and the rest still count
                print(f"{case.name} raised {type(error).__name__}: {error}")
                rows.append(row | {"result": "FAILED"})
    print_table(rows)
    failures = sum(row["result"] != "ok" for row in rows)
    print(f"{len(rows) - failures} of {len(rows)} are right.")
    return bool(rows) and not failures
