"""A loss, penalties and constraints, each written as a term of its own."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._engine.explain import show
from .._engine.watch import Watch
from .._model import mistakes, warm
from .._model.describe import as_variable
from .._model.forms import choose_split
from .._model.log_det import take_out_log_det
from .._model.problem import Problem
from .._model.settings import Numbers, Options, history_length
from .._model.solution import History, Result, Solution, Status
from .._model.split import Form, Split, as_blocks, as_problem
from .._model.terms import Summand, raise_for_bad_term, read_terms, take_out_divergences
from .._tools.aliases import FunctionLike, MatrixLike
from .._tools.arrays import common_dtype, noise, ratio
from .._tools.faults import finite, raise_visible
from .._tools.kept import kept_jit
from .._tools.reductions import inf_norm
from .._tools.space import Space, is_complex, ravel
from .._tools.tree import bundle, is_traced, static
from .._tools.vectors import cut, replaced
from .._tracing.closure import in_precision
from ..operators._base import Operator
from ..smooth._base import as_term
from .solve import solve_with_fault

_NEGLIGIBLE = 1e-6  # of the largest share in a certificate: a smaller one is rounding
_MINOR = 1e-2  # a term with a smaller share is rarely the one to change


class MinimizeSolution(Result):
    """The result of `minimize`, a pytree.

    Attributes:
        x: the solution, shaped as `x0`; if `UNBOUNDED`, a direction of endless descent.
        multipliers: for each term `(f, L)`, a subgradient y of f at `L x`, in that shape, so that
            `∇phi(x) + Σ Lᵀy = 0`. If `INFEASIBLE`, a certificate with `Σ Lᵀy = 0`.
        history: None unless asked for.
    """

    x: ArrayTree
    multipliers: tuple[ArrayTree, ...]
    history: History | None
    _split: Solution
    """The solution of the `Problem` that was solved, so that a warm start can resume exactly."""
    _shares: Array
    """How much each term weighs in a certificate, in the units of x."""
    _signature: tuple[int, ...] = static()

    @property
    def conflict(self) -> tuple[int, ...]:
        """The positions in `terms` of those that no x meets together; empty unless `INFEASIBLE`.

        It needs one concrete solution: under a trace or in a batch, look at `multipliers`.
        """
        if is_traced(self.status) or np.ndim(self.status):
            raise ValueError("conflict needs one solution, outside jit and vmap")
        if self.status != Status.INFEASIBLE:
            return ()
        return tuple(i for i in self._with_share(_NEGLIGIBLE) if i < len(self.multipliers))

    def _with_share(self, least: float) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.asarray(self._shares) > least).tolist())

    def __repr__(self) -> str:
        text = super().__repr__()
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray) or self.status.ndim:
            return text
        named, major = self._with_share(_NEGLIGIBLE), self._with_share(_MINOR)
        if self.status != Status.INFEASIBLE or not named:
            return text
        verdict = f"No x meets {self._listed(named)}"
        if major != named:
            verdict += f"; look first at {self._listed(major)}"
        return f"{text.splitlines()[0]}\n{verdict}. The multipliers are a certificate."

    def _listed(self, positions: Sequence[int]) -> str:
        count = len(self.multipliers)
        *others, last = (f"terms[{i}]" if i < count else "the domain of phi" for i in positions)
        return f"{', '.join(others)} and {last}" if others else last


def minimize(
    phi: FunctionLike | None,
    x0: ArrayTree,
    terms: Sequence[FunctionLike | tuple[FunctionLike, MatrixLike]] = (),
    *,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    init: MinimizeSolution | ArrayTree | None = None,
    history: bool = False,
    verbose: bool = False,
    backward: str = "auto",
    backward_tol: float | None = None,
    precision: str = "auto",
    smoothing: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> MinimizeSolution:
    """Minimize `phi(x) + Σ fᵢ(Lᵢ x)`: a smooth loss, penalties and constraints.

    It writes the terms as a `Problem` and calls `solve`, so it composes with `jit`, `vmap` and
    `grad` in the same way. Derivatives reach all that `phi`, the terms and their maps capture.

    Args:
        phi: a smooth convex JAX function of x, a term of `madmm_jax.smooth`, or None.
        x0: the start, an array or a pytree. It gives the shape of x, and whether it is complex.
        terms: a list. An entry of `madmm_jax.prox` acts on x, and a pair `(entry, map)` on the
            map's value. A set is a constraint. A map is a dense or sparse matrix, a scalar, an
            entry of `madmm_jax.operators`, or an affine JAX function.
        tol: the tolerance: by default 1e-6 in float64 and 1e-4 in float32.
        max_iter: the most steps to take; by default 10,000, or more if they are cheap.
        init: a warm start: an earlier solution, a point x, or a pair `(x, multipliers)`.
        history: record each step's residuals, objective and σ in `solution.history`.
        verbose: print what was chosen, and at each check the residuals, objective and time.
        backward: how derivatives solve their linear system: "direct", "iterative" or "auto".
        backward_tol: that system's relative tolerance.
        precision: "auto" solves a float32 problem in float64 where the device has it, and returns
            float32. "native" computes in the problem's own precision throughout.
        smoothing: a positive μ. Derivatives are then those of the central path's point at which
            each slack times its multiplier is μ. The solution itself is unchanged.
        time_limit: the most seconds to run, not counting compilation. The status is then
            `MAX_ITER`, with the best point. It works only outside a trace.
        progress: show a bar if the solve lasts over two seconds; by default, on a terminal or in
            a notebook, unless `verbose`.

    Returns:
        The solution, with `x`, `multipliers`, `objective`, `status` and `success`.

    Raises:
        TypeError, ValueError: if an argument is bad; the message names it. Under a trace, a bad
            value gives the status `INVALID_INPUT` instead.
    """
    limits = {"tol": tol, "max_iter": max_iter, "precision": precision}
    reports = {
        "history": history,
        "verbose": verbose,
        "watch": Watch(time_limit, progress, verbose),
    }
    derivatives = {"backward": backward, "backward_tol": backward_tol, "smoothing": smoothing}
    return minimize_in_form(None, phi, x0, terms, init, **limits, **reports, **derivatives)


def minimize_in_form(
    form: Form | None,
    phi: FunctionLike | None,
    x0: ArrayTree,
    terms: object,
    init: MinimizeSolution | ArrayTree | None = None,
    **settings: Any,
) -> MinimizeSolution:
    """`minimize` with its choice of form overruled, unless that is None."""
    if x0 is None or callable(x0) and jax.tree_util.all_leaves([x0]):
        raise TypeError("x0 must be the start, an array or a pytree: minimize(phi, x0, terms)")
    mistakes.check_phi(phi, blocks=1)
    phi = None if phi is None else as_term(phi, "phi")
    x0 = as_variable(x0, "x0")
    variable, dtype = Space.of(x0), common_dtype(x0, phi, terms)
    if not variable.size:
        raise ValueError("x0 must have at least one entry")
    summands = read_terms(terms, variable, dtype)
    count = len(summands)
    rest, divergences = take_out_divergences(phi, summands, variable, dtype)
    rest, log_dets = take_out_log_det(rest, summands + divergences, x0, dtype)
    summands += divergences + log_dets
    try:
        split = choose_split(rest, summands, x0, dtype, form)
        if settings.get("verbose"):
            show("minimize", _where_terms_went(split, summands))
        start = _warm_start(init, summands, split, dtype)
        solution = _solve(as_problem(rest, x0, summands, split), start, **settings)
    except (TypeError, ValueError):
        # The solver speaks of p, q and A. If a term is at fault, name that instead.
        raise_visible(finite(leaf, "x0") for leaf in jax.tree.leaves(x0))
        raise_for_bad_term(phi, summands, variable, dtype)
        raise
    blocks = solution.u, solution.v
    x, multipliers = _by_terms(split, blocks, solution.multiplier, solution._slope)
    shares: Any = np.zeros(len(summands), solution.objective.dtype)
    if summands and (is_traced(solution.status) or int(solution.status) == Status.INFEASIBLE):
        maps = [summand.operator(variable, shares.dtype) for summand in summands]
        shares = _shares(*jax.lax.stop_gradient((maps, multipliers)))
    return MinimizeSolution(
        **solution._shared_fields(),
        x=x,
        multipliers=multipliers[:count],
        history=solution.history,
        _split=solution._replace(history=None),
        _shares=shares,
        _signature=split.signature,
    )


def _solve(
    problem: Problem,
    init: ArrayTree,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
    precision: str = "auto",
    history: bool = False,
    verbose: bool = False,
    watch: Watch | None = None,
    **backward: Any,
) -> Solution:
    """As `solve`, but a small QP may go by its active set."""
    length = history_length(history, max_iter)
    options = Options(history=length, verbose=bool(verbose), active_set=True, **backward)
    numbers = Numbers(tol=tol, max_iter=max_iter, smoothing=smoothing)
    solution, fault = solve_with_fault(
        problem, options, numbers, init, precision=precision, watch=watch
    )
    fault.raise_if_visible()
    return solution


def _where_terms_went(split: Split, summands: Sequence[Summand]) -> str:
    def named(positions: Iterable[int]) -> str:
        own = [summands[i] for i in positions]
        return ", ".join("a summand of phi" if s.in_phi else s.name for s in own) or "none"

    leading, rows = named(position for position, _ in split.leading), named(split.rows)
    return f"the {split.form.name.lower()} form; leading: {leading}; as rows: {rows}"


@kept_jit
def _by_terms(
    split: Split, blocks: tuple[ArrayTree, ArrayTree], multiplier: ArrayTree, subgradient: Array
) -> tuple[ArrayTree, tuple[ArrayTree, ...]]:
    """x and each term's multiplier, from the solution of the split problem."""
    x = cut(ravel(blocks), range(split.variable.size))
    multipliers = dict(zip(split.rows, split.per_row(multiplier), strict=True))
    for position, selection in split.leading:
        span = selection.span
        if split.form == Form.EXACT:
            copy = ravel(split.per_row(blocks[1])[position])
            x = replaced(x, span, copy)
        else:
            multipliers[position] = selection.space.unravel(cut(subgradient, span))
    return split.variable.unravel(x), tuple(multipliers[i] for i in range(len(multipliers)))


@kept_jit
def _shares(maps: Sequence[Operator], multipliers: Sequence[ArrayTree]) -> Array:
    """The size of each `Lᵀy`, over the largest. Random factors keep its rows from cancelling."""
    flat = [ravel(y) for y in multipliers]
    probes = [y * noise(len(y), y.dtype) for y in flat]
    products = (in_precision(L, y.dtype).rmv(y) for L, y in zip(maps, probes, strict=True))
    shares = jnp.stack([inf_norm(product) for product in products])
    sizes = jnp.stack([inf_norm(y) for y in flat])
    shares = jnp.where(jnp.max(shares) > 0, shares, sizes)  # a row of zeros can be impossible too
    return ratio(shares, jnp.max(shares))


def _warm_start(
    init: ArrayTree, summands: Sequence[Summand], split: Split, dtype: DTypeLike
) -> ArrayTree:
    """`init` for the split problem."""
    variable, own = split.variable, [summand for summand in summands if not summand.in_phi]
    if init is None:
        return None
    if isinstance(init, MinimizeSolution):
        x, multipliers = init.x, init.multipliers if len(init.multipliers) == len(own) else None
        if init._signature == split.signature and Space.of(x).shapes == variable.shapes:
            return init._split
    elif isinstance(init, Result):
        raise TypeError(f"init must come from minimize, but is a {type(init).__name__}")
    elif isinstance(init, tuple | list) and len(init) == 2 and not warm.fits(init, variable):
        x, multipliers = init
    else:
        x, multipliers = init, None
    warm.checked(x, variable, "x in init")
    x = variable.structure.unflatten(jax.tree.leaves(as_variable(x, "init")))
    x = jax.tree.map(lambda a, b: a + 0j if is_complex(b) else a, x, variable.abstract(dtype))
    u, v = as_blocks(x, summands, split)
    if multipliers is None or not split.rows:
        return warm.Given(u, v)
    if not isinstance(multipliers, tuple | list) or len(multipliers) != len(own):
        raise ValueError(f"multipliers in init must be a list of {len(own)}, one for each term")
    rows = []
    for position in split.rows:
        target = summands[position].operator(variable, dtype).target
        given = multipliers[position] if position < len(own) else None
        if given is None:
            given = target.unravel(jnp.zeros(target.size, dtype))
        warm.checked(given, target, f"multipliers[{position}] in init")
        rows.append(given)
    return warm.Given(u, v, bundle(rows))
