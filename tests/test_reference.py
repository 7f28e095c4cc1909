"""The reference is built from the docstrings, so each must say what its arguments are."""

import inspect
import re

import pytest

import madmm_jax as mj
from madmm_jax import cvxpy, plot

MODULES = mj, mj.prox, mj.smooth, mj.operators, mj.baselines, cvxpy, plot


def undocumented(function):
    text = inspect.getdoc(function) or ""
    described = re.findall(r"^    \**(\w+): ", text.partition("\nArgs:\n")[2], re.MULTILINE)
    missing = [name for name in inspect.signature(function).parameters if name not in described]
    return missing if text else ["no docstring"]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_function_documents_its_arguments(module):
    members = {name: getattr(module, name) for name in module.__all__}
    gaps = {name: undocumented(f) for name, f in members.items() if inspect.isfunction(f)}
    assert {name: missing for name, missing in gaps.items() if missing} == {}
