"""Rebalance a portfolio of 20 stocks to the least mean loss on its worst 5% of days (CVaR).

minimize t + mean(max(-R w - t, 0)) / TAIL   over the weights w and the threshold t

The weights are not negative and sum to 1, no sector holds over SECTOR_CAP, and the trades total
at most TURNOVER. For given weights, the least value over t is their CVaR.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from skfolio.datasets import load_sp500_dataset

import madmm_jax as mj
from madmm_jax import prox

TAIL, SECTOR_CAP, TURNOVER = 0.05, 0.3, 0.5
SECTORS = {
    "technology": "AAPL AMD MSFT",
    "finance": "BAC JPM",
    "retail": "BBY HD",
    "energy": "CVX RRC XOM",
    "industry": "GE",
    "health": "JNJ LLY MRK PFE UNH",
    "staples": "KO PEP PG WMT",
}


def rebalance(returns, membership, held, turnover=TURNOVER):
    excess_loss = prox.quantile(1 / (TAIL * len(returns)), level=1)  # a sum of positive parts
    terms = [
        (excess_loss, lambda x: -returns @ x["w"] - x["t"]),
        (prox.simplex(), lambda x: x["w"]),
        (prox.box(None, SECTOR_CAP), lambda x: membership @ x["w"]),
        (prox.l1_ball(turnover), lambda x: x["w"] - held),
    ]
    return mj.minimize(lambda x: x["t"], {"w": held, "t": 0.0}, terms)


def load(days):
    """The stocks' names, their last daily returns, and a row of ones and zeros for each sector."""
    returns = load_sp500_dataset().pct_change().dropna()[-days:]
    membership = np.array([returns.columns.isin(names.split()) for names in SECTORS.values()])
    return list(returns.columns), returns.to_numpy(), membership.astype(float)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--plot", default="cvar_portfolio.png")
    options = parser.parse_args(argv)
    names, returns, membership = load(options.days)
    held = np.full(len(names), 1 / len(names))
    solution = rebalance(returns, membership, held)
    print(solution)
    print(f"CVaR {solution.objective:.2%} a day")
    print(f"each further 1% of turnover saves {np.abs(solution.multipliers[3]).max() / 100:.4%}")

    _, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
    ax.bar(names, solution.x["w"], label="after")
    ax.axhline(held[0], color="black", linewidth=1, label="before")
    ax.set(ylabel="weight")
    ax.tick_params("x", rotation=90)
    ax.legend()
    ax.figure.savefig(options.plot)
    return solution


if __name__ == "__main__":
    main()
