"""Quadratic programs, as the problem with u = x, v = A x, and a box on v."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import driver
from .._engine.driver import Job, Prepared
from .._model.describe import describe
from .._model.model import Model
from .._model.problem import Problem
from .._model.settings import Options, Settings
from .._model.solution import Result, Status
from .._tools.arrays import as_data, common_dtype
from .._tools.compile import compiled
from .._tools.faults import Fault
from .._tools.reductions import peaks
from .._tools.space import Space, holds_complex
from ..operators import _convert
from ..operators._algebra import Sum, summands
from ..operators._base import Operator, Zero
from ..prox._polyhedra import Box
from ..smooth._calculus import OnBlock
from ..smooth._quadratic import Quadratic

INFINITE = 9e19  # files and other solvers write infinity as 1e20 or 1e30
_TRIANGULAR = (
    "P is triangular, and only its symmetric part (P + Pᵀ) / 2 counts. If it holds one "
    "triangle of a symmetric matrix, pass the whole matrix."
)


class QPSolution(Result):
    """The result of `solve_qp`, a pytree.

    Attributes:
        x: the solution; if `UNBOUNDED`, a direction of endless descent.
        y: the multipliers, with `P x + q + Aᵀy = 0`: positive at an upper bound, negative at a
            lower one. If `INFEASIBLE`, a certificate: `Aᵀy = 0` and `uᵀy₊ + lᵀy₋ < 0`.
    """

    x: Array
    y: Array
    _slack: Array


def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    *,
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    verbose: bool = False,
    prepared: Prepared | None = None,
    backward: str = "auto",
    backward_tol: float | None = None,
) -> QPSolution:
    """Minimize `xᵀPx / 2 + qᵀx` subject to `l <= A x <= u`.

    Args:
        P: a dense or sparse matrix, whole rather than one triangle; None or 0 for an LP.
        q: the linear term.
        A: a dense or sparse matrix; None for no constraints.
        l, u: the bounds. None, an infinity or a size beyond 9e19 means no bound.
        tol: the bound on the relative primal residual, dual residual and duality gap.
        init: an earlier solution, or a pair `(x, y)`, to start from.
        prepared: the result of `prepare_qp`, to skip the set-up.

    The other arguments, the defaults and the behaviour under JAX's transformations are `solve`'s.
    """
    data = _as_data(P, q, A, l, u)
    options = Options(verbose=bool(verbose), gap=True, backward=backward, backward_tol=backward_tol)
    settings = Settings.of(common_dtype(data), options, None, None, tol, max_iter)
    if isinstance(init, tuple | list) and len(init) == 2:
        init = tuple(as_data(vector, "init") for vector in init)
    elif init is not None and not isinstance(init, QPSolution):
        raise TypeError(f"init must be a solution of solve_qp or a pair (x, y), not {init!r}")
    # Each array that enters or leaves a compiled call takes some 6 µs, so only these two go in.
    solution, fault = _solve(data, options, settings.tol, settings.max_iter, init, prepared)
    fault.raise_if_visible()
    return solution


def prepare_qp(P: Any, q: Any, A: Any = None, l: Any = None, u: Any = None) -> Prepared:
    """Do a QP's set-up once, for `solve_qp(P, new_q, A, new_l, new_u, prepared=...)`."""
    prepared, fault = driver.prepare(_model(_as_data(P, q, A, l, u)), plain=False)
    fault.raise_if_visible()
    return prepared


def _as_data(P: Any, q: Any, A: Any, l: Any, u: Any) -> tuple[Any, ...]:
    if any(callable(matrix) and not isinstance(matrix, Operator) for matrix in (P, A)):
        raise TypeError("P and A must be matrices; for linear functions, use solve")
    P = _convert.describe_square(P, "P")
    A = None if A is None else _convert.describe(A, "A")
    if holds_complex(P, A):
        raise TypeError("P and A must hold real numbers; for complex ones, use minimize")
    return (
        P,
        0.0 if q is None else as_data(q, "q"),
        A,
        -np.inf if l is None else as_data(l, "l"),
        np.inf if u is None else as_data(u, "u"),
    )


def _model(data: tuple[Any, ...]) -> Model:
    P, q, A, l, u = data
    dtype = common_dtype(data)
    sizes = [matrix.shape[1] for matrix in (P, A) if isinstance(matrix, Operator)]
    if not sizes and not np.ndim(q):
        raise ValueError("q must be a vector when neither P nor A is a matrix")
    size = sizes[0] if sizes else len(q)
    if A is None and any(np.size(bound) > 1 for bound in (l, u)):
        raise ValueError("l and u bound A x, but A is None; for bounds on x, pass A=1.0")
    A = Zero((0, size)) if A is None else _convert.bind(A, Space.array(size), dtype, "A")
    if (A.source, A.target) != (Space.array(size), Space.array(A.shape[0])):
        A = Sum(summands(A))  # the same operator, on flat vectors
    for name, vector, length in (("q", q, size), ("l", l, A.shape[0]), ("u", u, A.shape[0])):
        if np.shape(vector) not in ((), (length,)):
            raise ValueError(f"{name} must have shape ({length},), not {np.shape(vector)}")
    l, u = (jnp.broadcast_to(jnp.asarray(bound, dtype), A.shape[:1]) for bound in (l, u))
    box = Box(jnp.where(l < -INFINITE, -jnp.inf, l), jnp.where(u > INFINITE, jnp.inf, u))
    phi = OnBlock(Quadratic(P, q, names=("P", "q")), "u")
    model = describe(Problem(phi=phi, q=box, A=A, B=-1.0))
    slack = model.v.parts[0]._replace(names=("l and u", "B"))
    return model._replace(v=model.v._replace(parts=(slack,)), dtype=dtype)


def _warm(init: Any, model: Model) -> Any:
    if init is None:
        return None
    x, y = (init.x, init.y) if isinstance(init, QPSolution) else init
    if (np.shape(x), np.shape(y)) != ((model.u.size,), (model.rows,)):
        raise ValueError(f"init must have x of size {model.u.size} and y of size {model.rows}")
    x, y = jnp.asarray(x, model.dtype), jnp.asarray(y, model.dtype)
    slope = jnp.concatenate([jnp.zeros_like(x), y])
    if isinstance(init, QPSolution):
        return (x, init._slack), y, slope, init.sigma, init.status
    return (x, model.u.operator.mv(x).astype(model.dtype)), y, slope, 0.0, int(Status.SOLVED)


def _is_triangular(P: Any) -> Any:
    if not isinstance(P, Operator) or not P.has_entries:
        return False
    rows, columns, values = P.entries()
    above, below = peaks(jnp.where(rows < columns, values, 0), jnp.where(rows > columns, values, 0))
    return (above > 0) != (below > 0)


@compiled
def _solve(
    data: Any, options: Options, tol: Array, max_iter: Array, init: Any, prepared: Any
) -> tuple[QPSolution, Fault]:
    model = _model(data)
    settings = Settings.of(model.dtype, options, None, None, tol, max_iter)
    plan = driver.plan_of(prepared, model, plain=False)
    solution, fault = driver.solve(Job(model, settings, _warm(init, model), plan=plan))
    shared = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Result)}  # type: ignore[arg-type]
    result = QPSolution(**shared, x=solution.u, y=solution.multiplier, _slack=solution.v)
    return result, fault.or_warning(_TRIANGULAR, jnp.logical_not(_is_triangular(data[0])))
