"""Programs written against commit 804930e still work, and what it stored still opens."""

import importlib
import inspect
import json
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import madmm_jax as mj

from .on_request import ON_REQUEST
from .support import ROOT, Coupled

RELEASED = ROOT / "tests" / "released" / "second"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASED / "stored.pickle").read_bytes())


def test_every_public_name_keeps_its_arguments_and_attributes():
    for place, old in json.loads((RELEASED / "names.json").read_text()).items():
        module, name = place.split(":")
        member = getattr(importlib.import_module(module), name)
        if inspect.isclass(member):
            assert set(old) <= {
                *dir(member),
                *vars(member),
                *getattr(member, "__dataclass_fields__", ()),
            }, place
        elif callable(member):
            parameters = inspect.signature(member).parameters.values()
            new = {
                f"{one.kind.name} {one.replace(annotation=one.empty)}": one for one in parameters
            }
            assert set(old) <= set(new), place
            positional = [text for text in old if text.startswith("POSITIONAL")]
            assert list(new)[: len(positional)] == positional, place
            assert all(
                new[text].default is not inspect.Parameter.empty for text in set(new) - set(old)
            )


@pytest.mark.parametrize("name", ["solution", "sweep", "qp_solution", "minimized"])
def test_a_saved_file_opens_whole_and_equals_the_pickle(name, stored):
    loaded = mj.load(RELEASED / f"{name}.npz")
    assert type(loaded) is type(stored[name]) and loaded.success.all()
    jax.tree.map(assert_array_equal, loaded, stored[name])
    with np.load(RELEASED / f"{name}.npz") as archive:
        assert len(jax.tree.leaves(loaded)) == len(archive) - 1  # but for the manifest


def test_the_results_hold_the_right_answers(stored):
    assert stored["solution"].objective == pytest.approx(Coupled.random(0).optimum(), rel=1e-5)
    assert [row["status"] for row in stored["sweep"].table()] == ["SOLVED"] * 4
    assert stored["minimized"].conflict == () and stored["certificate"].holds
    assert_allclose(stored["layer_solution"].x[0], [0.6, 0.8], atol=1e-5)
    assert repr(stored["cone_solution"]).startswith("ConeSolution(SOLVED")


def test_every_stored_part_has_the_fields_that_its_class_reads(stored):
    assert jax.eval_shape(mj.solve, stored["every_term"]).u.shape == (4,)
    for name, (entry, shape) in stored["entries"].items():
        point = jax.ShapeDtypeStruct(shape, float)
        assert jax.eval_shape(lambda z, entry=entry: entry(z), point).shape == shape, name


def test_a_saved_solution_and_a_prepared_set_up_start_their_qp(stored):
    old = mj.load(RELEASED / "qp_solution.npz")
    new = mj.solve_qp(*stored["qp"], init=old, prepared=stored["prepared"])
    assert new.success and new.iterations < old.iterations
    assert_allclose(new.x, old.x, atol=1e-4)


@ON_REQUEST
def test_saved_solutions_start_solve_and_minimize(stored):
    solves = {
        "solution": lambda init: mj.solve(stored["problem"], init=init),
        "minimized": lambda init: mj.minimize(*stored["fit"], init=init),
    }
    for name, solve in solves.items():
        old = mj.load(RELEASED / f"{name}.npz")
        new = solve(old)
        assert new.success and new.iterations < old.iterations
        assert new.objective == pytest.approx(old.objective, rel=1e-5)
