"""The daily prices that skfolio ships."""

import csv
import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._formats.text import read_text, require


class Prices(NamedTuple):
    assets: list[str]
    by_day: dict[str, list[float]]


def load_prices(name: str) -> Prices:
    """Importing skfolio takes longer than the whole demo, so its file is read where it is found."""
    package = importlib.util.find_spec("skfolio")
    folder = Path(package.origin or "").parent if package else None
    if folder and (path := folder / "datasets" / "data" / f"{name}_dataset.csv.gz").is_file():
        text = read_text(path)
    else:
        text = getattr(require("skfolio.datasets", "portfolio"), f"load_{name}_dataset")().to_csv()
    header, *rows = csv.reader(text.splitlines())
    return Prices(header[1:], {day: [float(price) for price in prices] for day, *prices in rows})


def daily_returns(*tables: Prices) -> np.ndarray:
    """A row for each day that all the tables have, but the first, and a column for each asset."""
    days = sorted(set.intersection(*(set(table.by_day) for table in tables)))
    prices = np.hstack([[table.by_day[day] for day in days] for table in tables])
    return prices[1:] / prices[:-1] - 1
