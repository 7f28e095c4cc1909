"""Pickles name each class by its module, and each field. These keep the released names valid."""

import sys

from ._api import certify, qp, sweep_solution
from ._geometry import metrics, plan
from ._model import problem, solution
from .operators import _base as operators
from .smooth import _divergences, _log_det, _losses

_MOVED = {
    "_certify": certify,
    "_problem": problem,
    "_qp": qp,
    "_solution": solution,
    "_sweep_solution": sweep_solution,
}
_CLASSES = {
    operators: {"Zero": "ZeroMap"},
    _losses: {"Huber": "HuberLoss"},
    _log_det: {"NegativeLogDet": "LogDetLoss"},
    _divergences: {"KullbackLeibler": "KullbackLeiblerLoss", "Entropy": "EntropyLoss"},
}
_FIELDS = {"fixed": "Q", "loose": "H", "penal": "AtA", "has_spread": "has_H", "follows": "replans"}
"""Of what `prepare` returns."""


def _restore(record: object, fields: dict[str, object]) -> None:
    vars(record).update({_FIELDS.get(name, name): value for name, value in fields.items()})


sys.modules.update({f"{__package__}.{name}": module for name, module in _MOVED.items()})
for _module, _names in _CLASSES.items():
    vars(_module).update({old: getattr(_module, new) for old, new in _names.items()})
metrics.Metric.__setstate__ = plan.Plan.__setstate__ = _restore  # type: ignore[attr-defined]
