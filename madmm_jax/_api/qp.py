"""Quadratic programs, as the problem with u = x, v = A x, and a box on v."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from .._engine import driver
from .._engine.job import Job, Prepared, Task, plan_of, with_own_choices
from .._engine.precision import DOUBLE, call_in_double, may_widen
from .._engine.start import Warm
from .._engine.watch import Watch
from .._formats.standard import INFINITE
from .._model.describe import describe
from .._model.model import Model
from .._model.problem import Problem
from .._model.settings import Numbers, Options, Settings
from .._model.solution import Result, Solution
from .._model.sparsity import fills_in
from .._tools.aliases import Data, MatrixLike, VectorLike
from .._tools.arrays import as_data, common_dtype, has_x64
from .._tools.faults import Fault
from .._tools.kept import own_view
from .._tools.reductions import inf_norms
from .._tools.space import Space, holds_complex
from .._tools.tree import static
from .._tracing.closure import in_precision
from ..operators import _convert
from ..operators._algebra import Sum, summands
from ..operators._base import Described, Operator, ZeroMap
from ..prox._polyhedra import Box
from ..smooth._calculus import OnBlock
from ..smooth._quadratic import Quadratic
from .nan_warning import with_nan_warning
from .solve import prepared_from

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
    P: MatrixLike,
    q: VectorLike,
    A: MatrixLike = None,
    l: VectorLike = None,
    u: VectorLike = None,
    *,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    init: QPSolution | Sequence[VectorLike] | None = None,
    verbose: bool = False,
    prepared: Prepared | None = None,
    backward: str = "auto",
    backward_tol: float | None = None,
    precision: str = "auto",
    smoothing: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> QPSolution:
    """Minimize `xᵀPx / 2 + qᵀx` subject to `l <= A x <= u`.

    Args:
        P: a dense or sparse matrix, whole rather than one triangle; None or 0 for an LP.
        q: the linear term.
        A: a dense or sparse matrix; None for no constraints.
        l: the lower bounds. None, an infinity or a size beyond 9e19 means no bound.
        u: the upper bounds, likewise.
        tol: the relative tolerance on each row, each column and the duality gap.
        max_iter: the most steps to take; by default 10,000, or more if they are cheap.
        init: an earlier solution, or a pair `(x, y)`, to start from.
        verbose: print what was chosen, and at each check the residuals, objective and time.
        prepared: the result of `prepare_qp`, to skip the set-up.
        backward: how derivatives solve their linear system: "direct", "iterative" or "auto".
        backward_tol: that system's relative tolerance.
        precision: "auto" or "native", as in `solve`.
        smoothing: a positive μ. Derivatives are then those of the central path's point at which
            each slack times its multiplier is μ. The solution itself is unchanged.
        time_limit: the most seconds to run, not counting compilation. The status is then
            `MAX_ITER`, with the best point. It works only outside a trace.
        progress: show a bar if the solve lasts over two seconds; by default, on a terminal or in
            a notebook, unless `verbose`.

    Returns:
        The solution, with `x`, `y`, `objective`, `status` and `success`. The defaults and the
        behaviour under JAX's transformations are `solve`'s.
    """
    data = _as_data(P, q, A, l, u)
    options = Options(
        verbose=bool(verbose),
        qp=True,
        active_set=True,
        backward=backward,
        backward_tol=backward_tol,
    )
    dtype = common_dtype(data)
    given = Numbers(None, None, tol, max_iter, smoothing)
    options = with_own_choices(options, given, data.size)
    settings = Settings.of(dtype, options, given)
    if isinstance(init, tuple | list) and len(init) == 2:
        init = tuple(as_data(vector, "init") for vector in init)
    elif init is not None and not isinstance(init, QPSolution):
        raise TypeError(f"init must be a solution of solve_qp or a pair (x, y), not {init!r}")
    widened = may_widen(precision, data.size) and dtype == np.float32
    numbers = settings.tol, settings.max_iter, settings.smoothing

    run = functools.partial(driver.run, watch=Watch(time_limit, progress, verbose))

    def call(task: _QP) -> tuple[ArrayTree, Fault]:
        if not widened:
            return run(task)
        return call_in_double(run, task, lambda: task._replace(prepared=None, widened=False))

    fills = fills_in((data.P, data.A), data.size, penalties=False)
    task = _QP(data, *numbers, init, prepared, options, dtype, widened, fills)
    solution, fault = with_nan_warning(call, task)
    fault.raise_if_visible()
    return solution


def prepare_qp(
    P: MatrixLike,
    q: VectorLike,
    A: MatrixLike = None,
    l: VectorLike = None,
    u: VectorLike = None,
    *,
    precision: str = "auto",
) -> Prepared:
    """Do a QP's set-up once, for `solve_qp(P, new_q, A, new_l, new_u, prepared=...)`.

    Args:
        P: as in `solve_qp`. Later solves must have the same.
        q: one of the linear terms.
        A: as in `solve_qp`. Later solves must have the same.
        l: one set of lower bounds. Those that equal `u` show which rows are equalities.
        u: one set of upper bounds.
        precision: as it will be given to `solve_qp`.

    Returns:
        The scaling and the factorizations, as a pytree.
    """
    data = _as_data(P, q, A, l, u)
    dtype = common_dtype(data)
    widened = may_widen(precision, data.size) and dtype == np.float32
    with jax.enable_x64(widened or has_x64()):
        model = _model(jax.tree.map(own_view, data), dtype, widened)
    return prepared_from(model, plain=False)


class _Data(NamedTuple):
    """P and A are operators, scalars or None."""

    P: Described | None
    q: Data
    A: Described | None
    l: Data
    u: Data

    @property
    def size(self) -> int:
        for matrix in (self.P, self.A):
            if isinstance(matrix, Operator):
                return matrix.shape[1]
        if not np.ndim(self.q):
            raise ValueError("q must be a vector when neither P nor A is a matrix")
        return np.shape(self.q)[0]


def _as_data(P: MatrixLike, q: VectorLike, A: MatrixLike, l: VectorLike, u: VectorLike) -> _Data:
    if any(callable(matrix) and not isinstance(matrix, Operator) for matrix in (P, A)):
        raise TypeError("P and A must be matrices; for linear functions, use solve")
    P = _convert.describe_square(P, "P")
    A = None if A is None else _convert.describe(A, "A")
    if holds_complex(P, A):
        raise TypeError("P and A must hold real numbers; for complex ones, use minimize")
    lower = -np.inf if l is None else as_data(l, "l")
    upper = np.inf if u is None else as_data(u, "u")
    return _Data(P, 0.0 if q is None else as_data(q, "q"), A, lower, upper)


def _model(data: _Data, user_dtype: np.dtype, widened: bool) -> Model:
    (P, q, A, l, u), size = data, data.size
    dtype = DOUBLE if widened else user_dtype
    if A is None and any(np.size(bound) > 1 for bound in (l, u)):
        raise ValueError("l and u bound A x, but A is None; for bounds on x, pass A=1.0")
    A = ZeroMap((0, size)) if A is None else _convert.bind(A, Space.array(size), dtype, "A")
    if (A.source, A.target) != (Space.array(size), Space.array(A.shape[0])):
        A = Sum(summands(A))  # the same operator, on flat vectors
    for name, vector, length in (("q", q, size), ("l", l, A.shape[0]), ("u", u, A.shape[0])):
        if np.shape(vector) not in ((), (length,)):
            raise ValueError(f"{name} must have shape ({length},), not {np.shape(vector)}")
    l, u = (jnp.broadcast_to(jnp.asarray(bound, dtype), A.shape[:1]) for bound in (l, u))
    box = Box(jnp.where(l < -INFINITE, -jnp.inf, l), jnp.where(u > INFINITE, jnp.inf, u))
    phi = OnBlock(Quadratic(P, q, names=("P", "q")), "u")
    model = describe(Problem(phi=phi, q=box, A=A, B=-1.0), dtype)
    slack = model.v.parts[0]._replace(names=("l and u", "B"))
    return model._replace(v=model.v._replace(parts=(slack,)), widened=widened)


def _warm(init: Any, model: Model) -> Warm | None:
    if init is None:
        return None
    x, y = (init.x, init.y) if isinstance(init, QPSolution) else init
    if (np.shape(x), np.shape(y)) != ((model.u.size,), (model.rows,)):
        raise ValueError(f"init must have x of size {model.u.size} and y of size {model.rows}")
    x, y = jnp.asarray(x, model.dtype), jnp.asarray(y, model.dtype)
    subgradient = jnp.concatenate([jnp.zeros_like(x), y])
    if isinstance(init, QPSolution):
        slack = jnp.asarray(init._slack, model.dtype)
        return Warm((x, slack), y, subgradient, init.sigma, init.status)
    slack = in_precision(model.u.operator, model.dtype).mv(x)
    return Warm((x, slack), y, subgradient)


def _is_triangular(P: MatrixLike) -> Array | bool:
    if not isinstance(P, Operator) or not P.has_entries:
        return False
    rows, columns, values = P.entries()
    sides = (jnp.where(side, values, 0) for side in (rows < columns, rows > columns))
    above, below = inf_norms(*sides)
    return (above > 0) != (below > 0)


class _QP(Task):
    """Each array that enters a compiled call takes some 6 µs, so the job is made inside it."""

    data: _Data
    tol: Array
    max_iter: Array
    smoothing: Array | None
    init: QPSolution | Sequence[VectorLike] | None
    prepared: Prepared | None
    options: Options = static()
    dtype: np.dtype = static()
    """The user's."""
    widened: bool = static()
    fills_in: bool = static()

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.tol, self.max_iter

    @property
    def is_verbose(self) -> bool:
        return self.options.verbose

    def job(self) -> Job:
        model = _model(self.data, self.dtype, self.widened)._replace(fills_in=self.fills_in)
        numbers = Numbers(None, None, self.tol, self.max_iter, self.smoothing)
        settings = Settings.of(self.dtype, self.options, numbers)
        plan = plan_of(self.prepared, model, plain=False)
        return Job(model, settings, _warm(self.init, model), plan=plan)

    def result(self, solution: Solution, fault: Fault) -> tuple[QPSolution, Fault]:
        own = {"x": solution.u, "y": solution.multiplier, "_slack": solution.v}
        result = QPSolution(**solution._shared_fields(), **own)
        return result, fault.or_warning(_TRIANGULAR, jnp.logical_not(_is_triangular(self.data.P)))
