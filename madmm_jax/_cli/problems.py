"""The problems that a config can name. Both are the paper's problem (2):

minimize  ½ wᵀQw + (rho/2) dist(w, K1)²   subject to  A u + B v = c,  u in K2,  v in K3
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .. import prox, smooth
from .._formats.text import InputError
from .._model.limits import check_memory
from .._model.problem import Problem
from .config import parse, unknown
from .prices import daily_returns, load_prices

_TRADING_DAYS = 252
_MOST_ENTRIES = 1_000_000_000
"""Of a random problem's dense matrices."""
_BYTES_PER_ENTRY = 32
"""An entry exists in NumPy, on the device, scaled, and in a factor."""


class Instance(NamedTuple):
    problem: Problem
    names: tuple[str, ...] = ()
    """Of the entries of w, if they are holdings."""


@dataclasses.dataclass
class Portfolio:
    """Least variance over 20 stocks (u) and 5 factor funds (v), long only and fully invested."""

    soft_limit: float = 0.08
    rho: float = 0.5
    stock_limit: float = 0.15
    fund_limit: float = 0.3
    budget: float = 1.0

    def build(self) -> Instance:
        for name in ("stock_limit", "fund_limit"):
            if getattr(self, name) < 0:
                raise InputError(f"[problem] {name} must not be negative")
        stocks, funds = load_prices("sp500"), load_prices("factors")
        covariance = _TRADING_DAYS * np.cov(daily_returns(stocks, funds).T)
        soft = smooth.squared_distance(prox.box(upper=self.soft_limit), self.rho)
        problem = Problem(
            phi=smooth.quadratic(covariance) + soft,
            p=prox.box(0, self.stock_limit),
            q=prox.box(0, self.fund_limit),
            A=np.ones((1, len(stocks.assets))),
            B=np.ones((1, len(funds.assets))),
            c=self.budget,
        )
        return Instance(problem, (*stocks.assets, *funds.assets))


@dataclasses.dataclass
class Random:
    """Gaussian data: Q of rank n/2, K1 a ball, K2 the box [-1, 1] and K3 the orthant.

    With `spread`, the curvatures along Q's n/2 directions grow evenly in the logarithm, to that
    many times the first.
    """

    n: int = 1000
    m: int = 250
    rho: float = 1.0
    radius: float = 1.0
    seed: int = 0
    spread: float = 1.0

    def data(self) -> tuple[np.ndarray, ...]:
        """Q, A, B and c."""
        if self.n < 2 or self.m < 1 or self.seed < 0:
            raise InputError(
                "[problem] needs n of at least 2, m of at least 1, and no negative seed"
            )
        if not 1 <= self.spread < np.inf:
            raise InputError("[problem] spread must be finite and at least 1")
        entries, what = self.n * (self.n + self.m), f"[problem] with n = {self.n} and m = {self.m}"
        if entries > _MOST_ENTRIES:
            raise InputError(f"{what} is too large: the limit on n (n + m) is {_MOST_ENTRIES}")
        check_memory(_BYTES_PER_ENTRY * entries, what, "lower n or m")
        random, half = np.random.default_rng(self.seed), self.n // 2
        factor = random.normal(size=(half, self.n)) / self.n**0.5
        factor *= np.geomspace(1, self.spread**0.5, half)[:, None]
        A, B = (random.normal(size=(self.m, size)) / self.n**0.5 for size in (half, self.n - half))
        c = A @ random.uniform(-1, 1, half) + B @ random.uniform(0, 1, self.n - half)
        return factor.T @ factor, A, B, c

    def build(self) -> Instance:
        Q, A, B, c = self.data()
        phi = smooth.quadratic(Q) + smooth.squared_distance(prox.l2_ball(self.radius), self.rho)
        return Instance(Problem(phi=phi, p=prox.box(-1, 1), q=prox.nonneg(), A=A, B=B, c=c))


_KINDS: dict[str, Any] = {"portfolio": Portfolio, "random": Random}


def read_problem(table: dict[str, Any]) -> Any:
    if "kind" not in table:
        raise InputError(f'[problem] key "kind" is missing; it has {", ".join(table) or "no keys"}')
    if str(table["kind"]) not in _KINDS:
        raise unknown("[problem] kind", table["kind"], list(_KINDS))
    return parse(_KINDS[table["kind"]], {k: v for k, v in table.items() if k != "kind"}, "problem")
