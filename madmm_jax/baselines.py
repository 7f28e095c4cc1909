"""The methods that the paper compares itself with, on the same loop, `Problem` and solution.

They are for experiments: like `plain=True`, they run with no scaling, adaptation or acceleration,
and stop on the KKT residuals of the original problem. Each takes `tau` (the dual step length),
`sigma`, `tol`, `max_iter`, `history` and `ergodic`, as `solve` does.
"""

import functools
from collections.abc import Callable
from typing import TypedDict, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._admm.step import Iterate, Step
from ._admm.subproblem import minimizer
from ._api.solve import make_job, run
from ._geometry.bounds import bounds_of
from ._geometry.setup import Setup
from ._model.describe import describe
from ._model.model import Block
from ._model.problem import Problem
from ._model.settings import Method, Numbers, Options, history_length
from ._model.solution import Solution
from ._tools.aliases import MatrixLike
from ._tools.vectors import cut, join, pad, spans, split
from .operators._algebra import add
from .operators._base import Operator
from .operators._matrices import Diagonal
from .operators._products import gram

__all__ = ["admm", "alm", "hong", "three_block_admm"]


class _Settings(TypedDict, total=False):
    sigma: ArrayLike | None
    tol: ArrayLike | None
    max_iter: ArrayLike | None
    history: bool
    ergodic: bool


class _WithTau(_Settings, total=False):
    tau: ArrayLike | None


def alm(problem: Problem, **settings: Unpack[_WithTau]) -> Solution:
    """The augmented Lagrangian method: minimize over u and v together, then move x.

    Args:
        problem: what to solve.
        **settings: `tau`, `sigma`, `tol`, `max_iter`, `history` and `ergodic`, as for `solve`.
    """
    return _solve(problem, _ALM, **settings)


def admm(problem: Problem, **settings: Unpack[_WithTau]) -> Solution:
    """Classic ADMM: minimize the augmented Lagrangian itself over u, then over v.

    Args:
        problem: what to solve.
        **settings: `tau`, `sigma`, `tol`, `max_iter`, `history` and `ergodic`, as for `solve`.
    """
    return _solve(problem, _ADMM, **settings)


def three_block_admm(problem: Problem, **settings: Unpack[_WithTau]) -> Solution:
    """Direct ADMM over u, v and a copy of (u, v) that carries phi. It may diverge.

    Each part of a block is a block of its own here, and with no phi there is no copy.

    Args:
        problem: what to solve.
        **settings: `tau`, `sigma`, `tol`, `max_iter`, `history` and `ergodic`, as for `solve`.
    """
    return _solve(problem, _THREE_BLOCK, **settings)


def hong(
    problem: Problem,
    *,
    tau: ArrayLike = 0.1,
    diminishing: bool = False,
    S: MatrixLike = None,
    T: MatrixLike = None,
    **settings: Unpack[_Settings],
) -> Solution:
    """The method of Hong et al.: majorize again before the v step, and take a small dual step.

    Step k has the length `tau`, or `tau / sqrt(k)` if `diminishing`.

    Args:
        problem: what to solve.
        tau: the dual step length.
        diminishing: whether it shrinks with each step.
        S: the proximal term of u, as a matrix or a scalar, in place of ours. It holds σ fixed.
        T: the proximal term of v, likewise.
        **settings: `sigma`, `tol`, `max_iter`, `history` and `ergodic`, as for `solve`.
    """
    return _solve(problem, _HONG[bool(diminishing)], (S, T), tau=tau, **settings)


def _solve(
    problem: Problem,
    method: Method,
    proximal: tuple[MatrixLike, MatrixLike] = (None, None),
    /,
    *,
    tau: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    history: bool = False,
    ergodic: bool = False,
) -> Solution:
    steps = history_length(history, max_iter)
    options = Options(plain=True, history=steps, ergodic=ergodic, method=method)
    numbers = Numbers(tau, sigma, tol, max_iter)
    return run(make_job(describe(problem), options, numbers, proximal=proximal))


def _hong_step(setup: Setup, σ: Array, h_scale: Array, diminishing: bool) -> Step:
    model, (first, second) = setup.model, setup.plan.metrics
    A, B = model.u.operator, model.v.operator
    solve_u, solve_v = first.at(model.u, σ, h_scale), second.at(model.v, σ, h_scale)

    def step(old: Iterate, g: Array, k: Array) -> Iterate:
        u, ξ_u = solve_u(old.u, split(g, model.u.size)[0] + A.rmv(old.x + σ * old.r))
        r = old.r + A.mv(u - old.u)
        g = model.phi.gradient(join(u, old.v))
        v, ξ_v = solve_v(old.v, split(g, model.u.size)[1] + B.rmv(old.x + σ * r))
        r = r + B.mv(v - old.v)
        α = setup.settings.tau / (jnp.sqrt((k + 1).astype(σ.dtype)) if diminishing else 1)
        return Iterate(u, v, old.x + α * σ * r, r, (ξ_u, ξ_v))

    return step


Sweep = Callable[[Iterate, Callable[[Array], Array]], Iterate]


def _sweep(setup: Setup, σ: Array, blocks: list[Block], curvature: Operator) -> Sweep:
    """Minimize over each block in turn, then move x. `curvature` bounds the smooth term's."""
    model, at = setup.model, spans(block.size for block in blocks)
    solvers = []
    for block, span in zip(blocks, at, strict=True):
        if block.size:
            total = add(curvature.window(span, span), gram(block.operator, σ))
            solvers.append((block, span, minimizer(setup, block, total)))

    def sweep(old: Iterate, gradient: Callable[[Array], Array]) -> Iterate:
        w, r, subgradients = old.w, old.r, []
        for block, span, minimize in solvers:

            def augmented(
                z: Array, w: Array = w, r: Array = r, block: Block = block, span: range = span
            ) -> Array:
                move = z - cut(w, span)
                of_penalty = block.operator.rmv(old.x + σ * (r + block.operator.mv(move)))
                return cut(gradient(w + pad(move, span, len(w))), span) + of_penalty

            z, subgradient = minimize(augmented, cut(w, span))
            r, w = r + block.operator.mv(z - cut(w, span)), w.at[span.start : span.stop].set(z)
            subgradients.append(subgradient)
        x = old.x + setup.settings.tau * σ * r
        both = split(join(*subgradients), model.u.size)
        return Iterate(*split(w, model.u.size), x, r, both, old.extra)

    return sweep


def _upper_bound(setup: Setup, h_scale: Array) -> Operator:
    Q, H, _ = bounds_of(setup.model)[0]
    return add(Q, H * h_scale)


def _exact_step(setup: Setup, σ: Array, h_scale: Array, jointly: bool) -> Step:
    model = setup.model
    blocks = [model.w] if jointly else [model.u, model.v]
    sweep = _sweep(setup, σ, blocks, _upper_bound(setup, h_scale))
    return lambda old, g, k: sweep(old, model.phi.gradient)


def _three_block_step(setup: Setup, σ: Array, h_scale: Array) -> Step:
    model, size = setup.model, setup.model.w.size
    blocks = [Block((part,)) for part in model.w.parts]
    if not model.phi.blocks_used:
        plain = _sweep(setup, σ, blocks, Diagonal.of(0 * σ, size))
        return lambda old, g, k: plain(old, jnp.zeros_like)
    sweep = _sweep(setup, σ, blocks, Diagonal.of(σ, size))
    minimize = minimizer(setup, None, add(_upper_bound(setup, h_scale), Diagonal.of(σ, size)))

    def step(old: Iterate, g: Array, k: Array) -> Iterate:
        copy, y = old.extra  # y is the multiplier of w - copy = 0
        new = sweep(old, lambda w: y + σ * (w - copy))
        copy, _ = minimize(lambda z: model.phi.gradient(z) - y - σ * (new.w - z), copy)
        return new._replace(extra=(copy, y + setup.settings.tau * σ * (new.w - copy)))

    return step


_ALM = Method(functools.partial(_exact_step, jointly=True))
_ADMM = Method(functools.partial(_exact_step, jointly=False))
_THREE_BLOCK = Method(_three_block_step, lambda w: (w, jnp.zeros_like(w)))
_HONG = {flag: Method(functools.partial(_hong_step, diminishing=flag)) for flag in (False, True)}
