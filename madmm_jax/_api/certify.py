"""Check the paper's convergence conditions on a problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._geometry.bounds import bounds_of
from .._geometry.plan import Proximal, make_plan
from .._model.describe import describe
from .._model.model import Model
from .._model.problem import Problem
from .._model.settings import GOLDEN_RATIO
from .._tools.aliases import Data, MatrixLike
from .._tools.arrays import as_scalar, full_precision, positive_or
from .._tools.faults import Fault, positive, raise_visible
from .._tools.kept import kept_jit
from .._tools.tree import all_finite, is_traced
from .._tools.vectors import join, spans
from .._tracing.closure import in_precision
from ..operators._algebra import add, block_diagonal
from ..operators._base import Operator
from ..operators._products import gram, self_adjoint_part
from .margins import DENSE_LIMIT, LeastEigenvalue, RelativeSpectrum
from .solve import proximal_terms

_BOUNDS = {
    "exact": "exact",
    "constant": "sampled, but the Hessian is constant, so they hold everywhere",
    "given": "given by the user, and taken on trust",
    "sampled": "sampled, so what follows is conditional on their being right",
}


class Condition(NamedTuple):
    name: str
    holds: bool
    margin: float
    """For an operator, its least eigenvalue relative to the diagonal of the metrics."""
    advice: str


@dataclasses.dataclass(frozen=True, repr=False)
class Certificate:
    """The result of `certify`. Print it to see each condition.

    Attributes:
        holds: whether Theorem 4.1 guarantees convergence, given that a KKT point exists.
        bounds: "exact", "given" or "sampled".
        eta: the η in force.
        conditions: under the title of each case, its conditions.
    """

    holds: bool
    bounds: str
    eta: float
    conditions: dict[str, tuple[Condition, ...]]
    _header: str

    def __repr__(self) -> str:
        lines = [f"Convergence is {'' if self.holds else 'NOT '}guaranteed.", self._header]
        for title, conditions in self.conditions.items():
            lines.append(f"{title}: {'holds' if _all_hold(conditions) else 'fails'}")
            for name, holds, margin, advice in conditions:
                verdict, fix = ("ok", "") if holds else ("FAILS", f"; {advice}")
                lines.append(f"  {verdict:5} {name}  (margin {margin:.2g}){fix}")
        return "\n".join(lines)


def _all_hold(conditions: tuple[Condition, ...]) -> bool:
    return all(condition.holds for condition in conditions)


class _Operators(NamedTuple):
    """The paper's operators. Each pair is for u and for v."""

    Q: Operator
    D: list[Operator]
    penalty: list[Operator]
    proximal: list[Operator]
    eta: Any
    convex: Array
    diagonal: Array


@full_precision
def certify(
    problem: Problem,
    *,
    tau: ArrayLike = 1.0,
    sigma: ArrayLike = 1.0,
    S: MatrixLike = None,
    T: MatrixLike = None,
) -> Certificate:
    """Evaluate the conditions of Theorems 4.1, 4.2 and 4.3 for `solve(..., plain=True)`.

    S and T default to the solver's own choice. It runs on concrete values, outside `jit`.

    Args:
        problem: the problem to examine.
        tau: the dual step length.
        sigma: the penalty.
        S: the proximal term of u; by default the solver's own.
        T: the proximal term of v, likewise.
    """
    model, tau, sigma = describe(problem), as_scalar(tau, "tau"), as_scalar(sigma, "sigma")
    if is_traced(model, tau, sigma, S, T):
        raise TypeError("certify needs concrete values: call it outside jit, vmap and grad")
    raise_visible([positive(tau, "tau"), positive(sigma, "sigma")])
    tau, sigma = float(tau), float(sigma)
    operators, fault = _gather(model, tau, sigma, proximal_terms(model, S, T))
    fault.raise_if_visible()
    spectrum = RelativeSpectrum(operators.diagonal, dense=model.w.size <= DENSE_LIMIT)
    cases = _cases(operators, spectrum, tau)
    both, small, large, *_ = map(_all_hold, cases.values())
    origin = max(model.phi.origins, key=list(_BOUNDS).index)
    header = (
        f"τ = {tau:g}, σ = {sigma:g}, η = {float(operators.eta):g}. The bounds Q and H are "
        f"{_BOUNDS[origin]}.{'' if spectrum.dense else ' Margins are Lanczos estimates.'}"
    )
    bounds = "sampled" if origin == "constant" else origin
    return Certificate(both and (small or large), bounds, float(operators.eta), cases, header)


@kept_jit
def _gather(model: Model, tau: Data, sigma: Data, given: Proximal) -> tuple[_Operators, Fault]:
    model, checks = model.ready()
    tau, sigma, given = jax.tree.map(jnp.asarray, in_precision((tau, sigma, given), model.dtype))
    (Q, H, eta), convex = bounds_of(model)
    plan, _ = make_plan(model, plain=True)
    h_scale, blocks, columns = 1 + jnp.where(tau > 1, plan.eta, 0), (model.u, model.v), []
    places = spans(block.size for block in blocks)
    for block, at, metric, term in zip(blocks, places, plan.metrics, given, strict=True):
        D, penalty = H.window(at, at), gram(block.operator, sigma)
        rest = add(Q.window(at, at), D, penalty)
        if term is None:
            term = add(metric.operator(block, sigma, h_scale), -rest)
            diagonal = metric.diagonal(sigma, h_scale)
        else:
            checks.append(("S and T must be finite", all_finite(term)))
            term = self_adjoint_part(term.ready())
            diagonal = jnp.abs(rest.diagonal(model.dtype)) + jnp.abs(term.diagonal(model.dtype))
        columns.append((D, penalty, term, positive_or(diagonal, 1)))
    Ds, penalties, terms, diagonals = map(list, zip(*columns, strict=True))
    return _Operators(Q, Ds, penalties, terms, eta, convex, join(*diagonals)), Fault.first(checks)


class _Block(NamedTuple):
    """An operator on one block, with its least eigenvalue."""

    operator: Operator
    least: LeastEigenvalue


_LETTERS = (
    {"S": "S", "D": "D1", "Q": "Q11", "N": "σAᵀA"},
    {"S": "T", "D": "D2", "Q": "Q22", "N": "σBᵀB"},
)


class _Examiner(NamedTuple):
    """Forms the operators that the theorems speak of, and judges their definiteness."""

    operators: _Operators
    spectrum: RelativeSpectrum

    @property
    def places(self) -> list[range]:
        return spans(term.shape[0] for term in self.operators.proximal)

    def definite(self, name: str, margin: float, advice: str) -> Condition:
        return Condition(name, bool(margin > self.spectrum.rounding), margin, advice)

    def semidefinite(self, name: str, least: LeastEigenvalue, advice: str) -> Condition:
        return Condition(name, least.above >= -self.spectrum.rounding, least.above, advice)

    def blocks(self, eta: float, share: float) -> list[_Block]:
        """`S - eta D1 + share σAᵀA`, and the same for v."""
        found, operators = [], self.operators
        for side, at in enumerate(self.places):
            spectrum = self.spectrum.part(at)
            base = add(operators.proximal[side], operators.D[side] * -eta)
            whole, least = add(base, operators.penalty[side] * share), spectrum.least(base)
            found.append(_Block(whole, spectrum.least(whole).at_least(least) if share else least))
        return found

    def with_Q(self, factor: float, blocks: list[_Block]) -> _Block:
        """`factor Q + Diag(blocks)`."""
        diagonal = block_diagonal([block.operator for block in blocks])
        operator = add(self.operators.Q * factor, diagonal)
        weakest = min(block.least for block in blocks)
        return _Block(operator, self.spectrum.least(operator).at_least(weakest))

    def one_sided(self, name: str, factor: float, blocks: list[_Block]) -> Condition:
        (operator, least), spectrum = self.with_Q(factor, blocks), self.spectrum
        margins = [least.below]
        if min(block.least.above for block in blocks) >= -spectrum.rounding:
            margins += [block.least.below for block in blocks]
        if spectrum.dense and least.below >= -spectrum.rounding:
            margins.append(spectrum.one_sidedness(operator, len(self.places[0])))
        advice = "add a multiple of I to S or to T"
        return self.definite(f"{name} is one-sided", max(margins), advice)

    def each_semidefinite(self, name: str, blocks: list[_Block], advice: str) -> list[Condition]:
        return [
            self.semidefinite(name.format(**letters), block.least, advice.format(**letters))
            for letters, block, at in zip(_LETTERS, blocks, self.places, strict=True)
            if at
        ]

    def each_definite(
        self, name: str, factor: float, blocks: list[_Block], advice: str
    ) -> list[Condition]:
        """For each block, with `factor` times its own block of Q."""
        conditions = []
        for letters, block, at in zip(_LETTERS, blocks, self.places, strict=True):
            if at:
                operator = add(self.operators.Q.window(at, at) * factor, block.operator)
                margin = self.spectrum.part(at).least(operator).at_least(block.least).below
                texts = name.format(**letters), advice.format(**letters)
                conditions.append(self.definite(texts[0], margin, texts[1]))
        return conditions


def _cases(
    operators: _Operators, spectrum: RelativeSpectrum, tau: float
) -> dict[str, tuple[Condition, ...]]:
    examiner, eta = _Examiner(operators, spectrum), float(operators.eta)
    bare = examiner.blocks(eta=0, share=0)
    full = examiner.blocks(eta=0, share=1)
    short = examiner.blocks(eta=0, share=max(1 - tau, 0))
    excess = examiner.blocks(eta, share=0)
    padded = examiner.blocks(eta, share=1)

    grow, identity = "add η·{D} to {S}, or take τ ≤ 1", "add a multiple of I to {S}"
    both = "add a multiple of I to S and to T"
    short_name = "Diag(S + (1−τ)σAᵀA, T + (1−τ)σBᵀB)"
    short_step = Condition("τ ≤ 1", tau <= 1, 1 - tau, "lower τ, or rely on case (ii)")
    long_step = Condition("τ < (1+√5)/2", tau < GOLDEN_RATIO, GOLDEN_RATIO - tau, "lower τ")
    M = examiner.semidefinite(
        "M = Q/4 + Diag(S − ηD1, T − ηD2) ⪰ 0",
        examiner.with_Q(0.25, excess).least,
        "add ηD1 to S and ηD2 to T, or take τ ≤ 1",
    )
    short_margin, long_margin = (examiner.with_Q(0.25, x).least.below for x in (short, padded))
    return {
        "Assumptions of every case": (
            Condition("φ is convex", bool(operators.convex), 0.0, "check the signs in phi"),
            *examiner.each_semidefinite("{S} ⪰ 0", bare, identity),
            *examiner.each_definite("{Q} + {N} + {S} ≻ 0", 1, full, identity),
        ),
        "Theorems 4.1 (i) and 4.3 (a): convergence and ergodic rates": (
            short_step,
            examiner.one_sided(f"Q + {short_name}", 1, short),
        ),
        "Theorems 4.1 (ii) and 4.3 (b): the same for a long step": (
            long_step,
            M,
            *examiner.each_definite("{Q}/4 + {S} + {N} − η{D} ≻ 0", 0.25, padded, grow),
            examiner.one_sided("M + σ Diag(AᵀA, BᵀB)", 0.25, padded),
        ),
        "Theorem 4.2 (i): O(1/k) for the least squared KKT residual": (
            short_step,
            examiner.definite(f"Q/4 + {short_name} ≻ 0", short_margin, both),
        ),
        "Theorem 4.2 (ii): the same for a long step": (
            long_step,
            M,
            examiner.definite("M + σ Diag(AᵀA, BᵀB) ≻ 0", long_margin, both),
        ),
        "Theorem 4.3 (iii): what the ergodic objective needs besides, for a long step": (
            *examiner.each_semidefinite("{S} − η{D} ⪰ 0", excess, grow),
        ),
    }
