"""Try to make the solver lie, on seeded problems whose true status is known by construction."""

import numpy as np

from ..report import table
from .general import KINDS, try_general
from .qps import try_qp


def statuses(count=200):
    rows = []
    for dtype in (np.float64, np.float32):
        suites = {
            f"solve_qp, {n} by {m}, {'sparse' if sparse else 'dense'}": [
                try_qp(seed, (n, m), dtype, sparse) for seed in range(2 * count)
            ]
            for (n, m), sparse in (((6, 8), False), ((30, 20), True), ((25, 60), False))
        }
        for kind in KINDS:
            suites["solve: " + ", ".join(kind)] = [
                try_general(seed, kind, dtype) for seed in range(count)
            ]
        for name, outcomes in suites.items():
            row = {"problems": name, "precision": dtype.__name__}
            for truth in ("SOLVED", "INFEASIBLE", "UNBOUNDED"):
                decided = [outcome.decided for outcome in outcomes if outcome.truth == truth]
                row[truth.lower()] = f"{sum(decided)} of {len(decided)}" if decided else ""
            false = [f"{o.seed} ({o.status})" for o in outcomes if o.false]
            rows.append(row | {"false statuses": ", ".join(false) or 0})
    table(rows)


CASES = [statuses]
