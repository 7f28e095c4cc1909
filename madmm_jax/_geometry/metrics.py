"""Metrics M that can be inverted against a block's function.

Choosing M is choosing the paper's proximal term: `S = M - Q11 - D1 - σAᵀA`, and T likewise.
`at(sigma, h_scale)` gives the block's solver, where `h_scale` multiplies D.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linear.choose import solver_for
from .._linear.system import System
from .._model.model import Block
from .._tools import lapack
from .._tools.arrays import epsilon, ratio
from .._tools.reductions import inf_norm, totals
from .._tools.tree import Tree, static
from .._tools.vectors import cut, pad
from ..operators._algebra import add
from ..operators._base import Operator, SelfAdjoint, ZeroMap
from ..operators._matrices import Dense, Diagonal
from . import tuning

BlockSolver = Callable[[Array, Array], tuple[Array, Array]]
"""From u and g to `argmin p + <g, · - u> + ½|· - u|²_M`, and the subgradient of p there."""
Inverse = Callable[[Array], Array]


class Metric(Tree):
    def at(self, block: Block, sigma: Array, h_scale: Array) -> BlockSolver:
        raise NotImplementedError

    def operator(self, block: Block, sigma: Array, h_scale: Array) -> Operator:
        raise NotImplementedError

    def diagonal(self, sigma: Array, h_scale: Array) -> Array:
        """The diagonal of M, or an estimate."""
        raise NotImplementedError

    def with_share(self, share: Array) -> "Metric":
        """With its bound on phi's Hessians multiplied by `share`."""
        raise NotImplementedError

    def products(self, x: Array) -> tuple[Array, Array]:
        """With its bound on phi's Hessians, and with that on AᵀA."""
        raise NotImplementedError

    def for_one_solve(self) -> "Metric":
        """The same metric, less any work that pays only when many solves share it."""
        return self

    def factored(self, sigma: Array, h_scale: Array) -> "Metric":
        """The same metric, with any work that serves one σ only."""
        return self


class DiagonalMetric(Metric):
    """Bounds on Q11, D1 and AᵀA, kept apart so that σ can change at no cost."""

    Q: Array
    H: Array
    AtA: Array

    def diagonal(self, sigma: Array, h_scale: Array) -> Array:
        return self.Q + h_scale * self.H + sigma * self.AtA

    def with_share(self, share: Array) -> Metric:
        return DiagonalMetric(share * self.Q, share * self.H, self.AtA)

    def products(self, x: Array) -> tuple[Array, Array]:
        return (self.Q + self.H) * x, self.AtA * x

    def operator(self, block: Block, sigma: Array, h_scale: Array) -> Operator:
        return Diagonal.of(self.diagonal(sigma, h_scale), block.size)

    def at(self, block: Block, sigma: Array, h_scale: Array) -> BlockSolver:
        weight = self.diagonal(sigma, h_scale)
        weight = block.tie(weight, jnp.max)
        step = 1 / weight

        def solve(u: Array, g: Array) -> tuple[Array, Array]:
            z = u - step * g
            new = block.prox(z, step)
            return new, jnp.zeros_like(z) if block.is_smooth else weight * (z - new)

        return solve


class ExactMetric(Metric):
    """`own + σ AtA` for a block with no prox. Subclasses know how to invert it."""

    own: Operator
    AtA: Operator
    diagonals: tuple[Array, Array]
    has_H: bool = static()

    @property
    def depends_on_balance(self) -> bool:
        """Whether a new σ does more than rescale it."""
        return not isinstance(self.own, ZeroMap) and not isinstance(self.AtA, ZeroMap)

    def _factor(self, h_scale: Array) -> Array | float:
        return h_scale if self.has_H else 1.0

    def diagonal(self, sigma: Array, h_scale: Array) -> Array:
        return self._factor(h_scale) * self.diagonals[0] + sigma * self.diagonals[1]

    def operator(self, block: Block, sigma: Array, h_scale: Array) -> Operator:
        return add(self.own * self._factor(h_scale), self.AtA * sigma)

    def at(self, block: Block, sigma: Array, h_scale: Array) -> BlockSolver:
        inverse = self._inverse(block, sigma, h_scale)
        return lambda u, g: (u - inverse(g), jnp.zeros_like(u))

    def _inverse(self, block: Block, sigma: Array, h_scale: Array) -> Inverse:
        matrix = self.operator(block, sigma, h_scale)
        system = System.without_rows(jax.lax.stop_gradient(matrix), np.dtype(sigma.dtype))
        solve = solver_for(system).factor(system)
        inverse = functools.partial(jax.lax.custom_linear_solve, matrix.mv, symmetric=True)
        return lambda g: inverse(g, lambda _, b: solve(b, None).x)


class DiagonalizedMetric(ExactMetric):
    """One change of basis makes both operators diagonal, and so serves every σ."""

    spectra: tuple[Array, Array]

    def _gains(self, sigma: Array, h_scale: Array) -> Array:
        return 1 / (self._factor(h_scale) * self.spectra[0] + sigma * self.spectra[1])


class DenseMetric(DiagonalizedMetric):
    basis: Array

    @staticmethod
    def of(metric: ExactMetric) -> "DenseMetric":
        dtype = metric.diagonals[0].dtype
        own, AtA = metric.own.dense(dtype), metric.AtA.dense(dtype)
        balance = ratio(*totals(*metric.diagonals))
        balance = jnp.where(balance > 0, balance, 1)
        basis = _shifted_inverse_root(own + balance * AtA, metric.diagonals[0])
        share = jnp.full(len(own), 1.0 if isinstance(metric.own, ZeroMap) else 0.0, dtype)
        if metric.depends_on_balance:
            share, turn = lapack.eigh(jnp.inner(basis @ (balance * AtA), basis))
            basis, share = jnp.tensordot(turn, basis, (0, 0)), jnp.clip(share, 0, 1)
        rounding = epsilon(dtype) * jnp.sign(inf_norm(metric.diagonals[0]))
        spectra = 1 - share + rounding, share / balance
        return DenseMetric(**vars(metric), spectra=spectra, basis=basis)

    def _inverse(self, block: Block, sigma: Array, h_scale: Array) -> Inverse:
        gains = self._gains(sigma, h_scale)
        return lambda g: (gains * (self.basis @ g)) @ self.basis

    def for_one_solve(self) -> Metric:
        """The compiler then drops the eigendecomposition, which nothing reads."""
        if not self.depends_on_balance:
            return self
        own, AtA = (Dense(part.dense(self.basis.dtype)) for part in (self.own, self.AtA))
        return CholeskyMetric(own, AtA, self.diagonals, self.has_H)


class CholeskyMetric(ExactMetric):
    """A dense metric that is factored anew for each σ, at a tenth of the cost of diagonalizing."""

    root: Array | None = None

    def factored(self, sigma: Array, h_scale: Array) -> "CholeskyMetric":
        matrix = add(self.own * self._factor(h_scale), self.AtA * sigma).dense(sigma.dtype)
        return self._replace(root=_shifted_inverse_root(matrix, self.diagonals[0]))

    def _inverse(self, block: Block, sigma: Array, h_scale: Array) -> Inverse:
        root = self.root
        assert root is not None
        return lambda g: (root @ g) @ root


def _shifted_inverse_root(matrix: Array, own_diagonal: Array) -> Array:
    """R with `RᵀR = matrix⁻¹`, shifted if need be by what the test of convexity lets pass."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = state[0] * 2 * tuning.concave_rounding.single * jnp.abs(own_diagonal)
        return state[0] + 1, lapack.inverse_root(matrix + jnp.diag(shift))

    def failed(state: tuple[Array, Array]) -> Array:
        return (state[0] < 2) & jnp.isnan(state[1][-1, -1])

    first = jnp.zeros((), matrix.dtype), jnp.full_like(matrix, jnp.nan)
    return jax.lax.while_loop(failed, attempt, first)[1]


class FourierMetric(DiagonalizedMetric):
    grid: tuple[int, ...] = static()

    @staticmethod
    def of(metric: ExactMetric, grid: tuple[int, ...]) -> "FourierMetric":
        impulse = jnp.zeros_like(metric.diagonals[0]).at[0].set(1)
        responses = (operator.mv(impulse).reshape(grid) for operator in (metric.own, metric.AtA))
        own, AtA = (jnp.abs(jnp.fft.rfftn(response).real) for response in responses)
        return FourierMetric(**vars(metric), spectra=(own, AtA), grid=grid)

    def with_share(self, share: Array) -> Metric:
        return self._replace(spectra=(share * self.spectra[0], self.spectra[1]))

    def products(self, x: Array) -> tuple[Array, Array]:
        return self.own.mv(x), self.AtA.mv(x)

    def _inverse(self, block: Block, sigma: Array, h_scale: Array) -> Inverse:
        gains = self._gains(sigma, h_scale)

        def inverse(g: Array) -> Array:
            spectrum = jnp.fft.rfftn(g.reshape(self.grid))
            return jnp.fft.irfftn(spectrum * gains.astype(spectrum.dtype), self.grid).ravel()

        return inverse


class GaussSeidelMetric(Metric):
    """A symmetric sweep over parts of which only the first has a prox.

    With D the parts' own metrics and U the coupling above them, `M = (D + U) D⁻¹ (D + U)ᵀ`.
    """

    metrics: tuple[Metric, ...]
    couplings: dict[tuple[int, int], tuple[Operator, Operator, Operator]]
    """For parts i < j, their blocks of Q, H and AᵀA."""

    def diagonal(self, sigma: Array, h_scale: Array) -> Array:
        return jnp.concatenate([metric.diagonal(sigma, h_scale) for metric in self.metrics])

    def _upper(self, sigma: Array, h_scale: Array) -> dict[tuple[int, int], Operator]:
        pairs = self.couplings.items()
        return {pair: add(Q, H * h_scale, AtA * sigma) for pair, (Q, H, AtA) in pairs}

    def at(self, block: Block, sigma: Array, h_scale: Array) -> BlockSolver:
        upper, count = self._upper(sigma, h_scale), len(self.metrics)
        pairs = zip(self.metrics, block.parts, strict=True)
        solvers = [metric.at(Block((part,)), sigma, h_scale) for metric, part in pairs]

        def solve(u: Array, g: Array) -> tuple[Array, Array]:
            old, gradients = ([cut(x, at) for _, at in block.pieces] for x in (u, g))
            new, subgradients = list(old), list(old)
            for i in reversed(range(count)):
                for j in range(i + 1, count):
                    gradients[i] += upper[i, j].mv(new[j] - old[j])
                new[i], subgradients[i] = solvers[i](old[i], gradients[i])
            for j in range(1, count):
                for i in range(j):
                    gradients[j] += upper[i, j].rmv(new[i] - old[i])
                new[j], _ = solvers[j](old[j], gradients[j])
            return jnp.concatenate(new), jnp.concatenate(subgradients)

        return solve

    def operator(self, block: Block, sigma: Array, h_scale: Array) -> Operator:
        return _Swept(self, block, sigma, h_scale)


class _Swept(SelfAdjoint):
    """`D + U + Uᵀ + U D⁻¹ Uᵀ`."""

    metric: GaussSeidelMetric
    block: Block
    sigma: Array
    h_scale: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.size, self.block.size

    def mv(self, x: Array) -> Array:
        upper, pieces = self.metric._upper(self.sigma, self.h_scale), self.block.pieces
        total = jnp.zeros_like(x)
        for j, ((part, at), metric) in enumerate(zip(pieces, self.metric.metrics, strict=True)):
            arguments, own = (Block((part,)), self.sigma, self.h_scale), cut(x, at)
            below = sum((upper[i, j].rmv(cut(x, pieces[i][1])) for i in range(j)), 0 * own)
            total += pad(metric.operator(*arguments).mv(own) + below, at, len(x))
            for i in range(j):
                solved = metric.at(*arguments)(own, -below)[0]
                total += pad(upper[i, j].mv(solved), pieces[i][1], len(x))
        return total
