"""The entry points for general problems."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from chex import ArrayTree
from jax.typing import ArrayLike

from .._engine import driver
from .._engine.job import Job, Prepared, plan_of, with_own_choices
from .._engine.precision import call_in_double, may_widen, own_views, widened
from .._engine.start import Warm
from .._engine.watch import Watch
from .._geometry.plan import Proximal
from .._model import warm
from .._model.describe import describe
from .._model.model import Model
from .._model.problem import Problem
from .._model.settings import Numbers, Options, Settings, history_length
from .._model.solution import Result, Solution
from .._tools.aliases import MatrixLike
from .._tools.arrays import has_x64
from .._tools.faults import Fault
from .._tools.kept import kept_jit
from .._tools.space import Space
from ..operators import _convert
from ..operators._base import Operator
from .nan_warning import with_nan_warning


def solve(
    problem: Problem,
    *,
    tau: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    init: Solution | ArrayTree | None = None,
    plain: bool = False,
    S: MatrixLike = None,
    T: MatrixLike = None,
    history: bool = False,
    ergodic: bool = False,
    verbose: bool = False,
    prepared: Prepared | None = None,
    backward: str = "auto",
    backward_tol: float | None = None,
    precision: str = "auto",
    smoothing: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimize p(u) + q(v) + phi(u, v) subject to A u + B v = c, by majorized ADMM.

    It composes with `jit`, `vmap`, `grad`, `jvp` and `scan`. A bad argument raises `ValueError` or
    `TypeError`; under a trace, a bad value gives the status `INVALID_INPUT` instead.

    Args:
        problem: what to solve.
        tau: the dual step length, between 0 and the golden ratio; 1 by default.
        sigma: the penalty to start from. By default it is chosen from the data, or 1 if `plain`.
        tol: the relative tolerance on each constraint, each optimality condition and the
            objective: by default 1e-6 in float64 and 1e-4 in float32. With 0, exactly `max_iter`
            steps are taken.
        max_iter: the most steps to take; by default 10,000, or more if they are cheap. Ten
            conjugate gradient steps inside a Newton step count as one.
        init: a warm start: an earlier solution, with its σ; or arrays, as `u`,
            `(u, multiplier)` with one block, or `(u, v, multiplier)` with two.
        plain: run the paper's iteration alone, with no scaling, adaptation, acceleration or finish.
        S: the proximal term on u, as a matrix or a scalar, in place of ours. It holds σ fixed.
        T: likewise, on v.
        history: record each step's residuals, objective and σ in `solution.history`.
        ergodic: return the means of the iterates in `solution.ergodic`.
        verbose: print what was chosen, and at each check the residuals, objective and time.
        prepared: the result of `prepare`, to skip the set-up.
        backward: how derivatives solve their linear system: "direct", "iterative" or "auto".
        backward_tol: that system's relative tolerance. By default it follows the point's accuracy.
        precision: "auto" solves a float32 problem in float64 where the device has it, and returns
            float32. "native" computes in the problem's own precision throughout.
        smoothing: a positive μ. Derivatives are then those of the central path's point at which
            each slack times its multiplier is μ. The solution itself is unchanged.
        time_limit: the most seconds to run, not counting compilation. The status is then
            `MAX_ITER`, with the best point. It works only outside a trace.
        progress: show a bar if the solve lasts over two seconds; by default, on a terminal or in
            a notebook, unless `verbose`.

    Returns:
        The solution, with `u`, `v`, `multiplier`, `objective`, `status` and `success`.
    """
    options = Options(
        plain=bool(plain),
        history=history_length(history, max_iter),
        ergodic=bool(ergodic),
        verbose=bool(verbose),
        backward=backward,
        backward_tol=backward_tol,
    )
    numbers = Numbers(tau, sigma, tol, max_iter, smoothing)
    given = init, (S, T), prepared, precision, Watch(time_limit, progress, verbose)
    solution, fault = solve_with_fault(problem, options, numbers, *given)
    fault.raise_if_visible()
    return solution


def solve_with_fault(
    problem: Problem,
    options: Options,
    numbers: Numbers,
    init: Solution | ArrayTree | None,
    proximal: tuple[MatrixLike, MatrixLike] = (None, None),
    prepared: Prepared | None = None,
    precision: str = "auto",
    watch: Watch | None = None,
) -> tuple[Solution, Fault]:
    models = Models.of(lambda dtype: describe(own_views(problem), dtype), precision)
    job = make_job(models.best, options, numbers, init, proximal, prepared)

    def native() -> Job:
        return make_job(models.native(), options, numbers, init, proximal)

    def call(job: Job) -> tuple[ArrayTree, Fault]:
        run = functools.partial(driver.run, watch=watch)
        return call_in_double(run, job, native) if job.model.widened else run(job)

    return with_nan_warning(call, job)


class Models(NamedTuple):
    """A problem in the precision in which to solve it, and a way to get it in its own."""

    best: Model
    native: Callable[[], Model]

    @staticmethod
    def of(describe_in: Callable[[np.dtype | None], Model], precision: str) -> "Models":
        may_widen(precision)
        # With x64 off all is float32, and no first description need find that out.
        own = describe_in(None) if has_x64() else None

        def native() -> Model:
            return own or describe_in(None)

        if own is not None and own.dtype != np.float32:
            return Models(own, native)
        return Models(widened(describe_in, precision) or native(), native)


def make_job(
    model: Model,
    options: Options,
    numbers: Numbers,
    init: Solution | ArrayTree | None = None,
    proximal: tuple[MatrixLike, MatrixLike] = (None, None),
    prepared: Prepared | None = None,
) -> Job:
    """Check the arguments of a solve. `proximal` holds S and T."""
    if any(term is not None for term in proximal):
        if prepared is not None:
            raise ValueError("prepared holds its own S and T; give one or the other")
        options = dataclasses.replace(options, adapt=False)
        numbers = numbers._replace(sigma=1.0) if numbers.sigma is None else numbers
    options = with_own_choices(options, numbers, model.u.size)
    return Job(
        model=model,
        settings=Settings.of(model.user_dtype, options, numbers),
        warm=warm_start(init, model),
        proximal=proximal_terms(model, *proximal),
        plan=plan_of(prepared, model, options.plain),
    )


def run(job: Job) -> Solution:
    solution, fault = driver.run(job)
    fault.raise_if_visible()
    return solution  # type: ignore[return-value]


def warm_start(init: Solution | ArrayTree | None, model: Model) -> Warm | None:
    if init is None:
        return None
    if not isinstance(init, Result):
        guess = warm.from_arrays(init, model)
        return Warm(guess.w, guess.x)
    if not isinstance(init, Solution):
        raise TypeError(f"init must be a solution of solve, not a {type(init).__name__}")
    found, layout = Space.of((init.u, init.v, init.multiplier)), model.layout
    spaces = layout.u, layout.v, layout.x
    wanted = Space.of(tuple(space and space.abstract(np.float32) for space in spaces))
    if found.shapes != wanted.shapes:  # a file keeps the shapes, but not the user's containers
        raise ValueError(f"init has shapes {found}, but the problem has {wanted}")
    return Warm((init.u, init.v), init.multiplier, init._slope, init.sigma, init.status)


@kept_jit
def _prepare(model: Model, options: Options) -> tuple[Prepared, Fault]:
    return Prepared.of(model, options.plain)


def prepared_from(model: Model, plain: bool) -> Prepared:
    options = Options(plain=plain)
    if model.widened:
        prepared, fault = call_in_double(lambda model: _prepare(model, options), model, None)
    else:
        prepared, fault = _prepare(model, options)
    fault.raise_if_visible()
    return prepared


def prepare(problem: Problem, *, plain: bool = False, precision: str = "auto") -> Prepared:
    """Do a problem's set-up once, for `solve(other_problem, prepared=...)`.

    The other problem may have new c, linear terms, prox parameters and start. Its matrices must be
    the same: success is always judged on its own data, but convexity is checked only here.

    Args:
        problem: one of the problems to be solved.
        plain: as it will be given to `solve`.
        precision: likewise.

    Returns:
        The scaling and the factorizations, as a pytree.
    """
    models = Models.of(lambda dtype: describe(own_views(problem), dtype), precision)
    return prepared_from(models.best, bool(plain))


def proximal_terms(model: Model, S: MatrixLike, T: MatrixLike) -> Proximal:
    """The user's S and T as operators; None where not given."""

    def bound(term: MatrixLike, size: int, name: str) -> Operator | None:
        if term is None:
            return None
        with jax.enable_x64(model.widened or has_x64()):
            described = _convert.describe_square(own_views(term), name)
            return _convert.bind(described, Space.array(size), model.dtype, name)

    return Proximal(bound(S, model.u.size, "S"), bound(T, model.v.size, "T"))
