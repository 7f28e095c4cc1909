"""Try to make the solver lie, on seeded problems whose answer is known by construction."""

import functools

import numpy as np

from ..report import table
from . import large
from .general import KINDS, try_general
from .losses import LOSSES, try_loss
from .qps import by_minimize, try_qp, try_two_scales

PRECISIONS = {
    "float64": (np.float64, "auto"),
    "float32": (np.float32, "auto"),
    "float32, native": (np.float32, "native"),
}


def families():
    """For each name: a function of a seed and a dtype, and how many problems it gets."""
    for shape, sparse in (((6, 8), False), ((30, 20), True), ((25, 60), False)):
        name = f"QP, {shape[0]} by {shape[1]}, {'sparse' if sparse else 'dense'}"
        yield name, functools.partial(try_qp, shape=shape, sparse=sparse), 500
    yield "QP, 6 by 8, by minimize", functools.partial(try_qp, shape=(6, 8), solve=by_minimize), 500
    yield "QP, two scales", try_two_scales, 500
    for kind in KINDS:
        yield ", ".join(kind), functools.partial(try_general, kind=kind), 200
    for loss in LOSSES:
        yield f"{loss.name}, {loss.p}", functools.partial(try_loss, loss=loss), 200


def _row(name, outcomes):
    row = {"problems": name}
    for truth in ("SOLVED", "INFEASIBLE", "UNBOUNDED"):
        decided = [outcome.decided for outcome in outcomes if outcome.truth == truth]
        row[truth.lower()] = f"{sum(decided)} of {len(decided)}" if decided else ""
    false = [f"{outcome.seed} ({outcome.status})" for outcome in outcomes if outcome.false]
    return row | {"false statuses": ", ".join(false) or 0}


def large_families():
    for kind in large.KINDS:
        yield f"{kind}, {large.SIZE} variables", functools.partial(large.try_large, kind=kind), 60


def _run(title, families=families):
    dtype, precision = PRECISIONS[title]
    outcomes = {
        name: [attempt(seed, dtype=dtype, precision=precision) for seed in range(count)]
        for name, attempt, count in families()
    }
    print(f"### Known answers, {title}\n")
    table([_row(*pair) for pair in outcomes.items()] + [_row("all", sum(outcomes.values(), []))])


def double():
    _run("float64")


def single():
    _run("float32")


def native_single():
    _run("float32, native")


def large_problems():
    for title in ("float64", "float32"):
        _run(title, large_families)


CASES = [double, single, native_single, large_problems]
