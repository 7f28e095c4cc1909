"""Try to get a wrong derivative, on seeded problems whose derivative is known by construction."""

import jax
import numpy as np

from ..report import table
from .families import FAMILIES
from .trials import allowed_error, trial

_EACH = 112  # problems of a family


def _row(name, trials, dtype):
    errors = np.array([each.error for each in trials])
    wrong = [str(each.seed) for each in trials if each.error > allowed_error(dtype)]
    return {
        "problems": name,
        "count": len(trials),
        "drawn again": sum(each.draws - 1 for each in trials),
        "not solved": sum(not each.solved for each in trials),
        "NaN": int(np.isnan(errors).sum()),
        "wrong": f"{len(wrong)} ({', '.join(wrong[:5])})" if wrong else 0,
        "median error": f"{np.nanmedian(errors):.0e}",
        "worst error": f"{np.nanmax(errors):.0e}",
    }


def _run(title, dtype, **settings):
    """A layer takes no settings."""
    names = [name for name in FAMILIES if not (settings and name.startswith("layer"))]
    trials = {}
    for name in names:
        trials[name] = [trial(name, seed, dtype, **settings) for seed in range(_EACH)]
        jax.clear_caches()  # all the families' kernels would pass Linux's limit on mappings
    every = sum(trials.values(), [])
    mild = [each for each in every if each.condition <= 1e2 and each.margin >= 1e-2]
    trials |= {"all": every, "those with a condition to 1e2, and margins from 1e-2": mild}
    print(f"### Known derivatives, {title}\n")
    table([_row(*pair, dtype) for pair in trials.items()])


def double():
    _run("float64", np.float64)


def single():
    _run("float32", np.float32)


def native_single():
    _run("float32, native", np.float32, precision="native")


CASES = [double, single, native_single]
