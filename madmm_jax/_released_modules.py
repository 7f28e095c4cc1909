"""Pickles name the module of each class. Those of format 1 name modules that now lie in rooms."""

import sys

from ._api import certify, qp, sweep_solution
from ._model import problem, solution

_MOVED = {
    "_certify": certify,
    "_problem": problem,
    "_qp": qp,
    "_solution": solution,
    "_sweep_solution": sweep_solution,
}

sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
