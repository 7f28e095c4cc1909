"""Write what test_second_release.py loads. Run it in a checkout of commit 804930e:

PYTHONPATH=. python PATH/TO/write_second.py
"""

import inspect
import json
import pickle
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import madmm_jax as mj
import madmm_jax.cvxpy
import madmm_jax.plot
from madmm_jax import operators, prox, smooth
from tests.catalogue import CATALOGUE
from tests.support import Coupled, random_qp

assert hasattr(mj, "save") and "smoothing" not in mj.solve.__doc__, "this is not the release"
jax.config.update("jax_enable_x64", True)
folder, random = Path(__file__).parent / "second", np.random.default_rng(0)
folder.mkdir(exist_ok=True)
problem, qp = Coupled.random(0).problem(), random_qp(0)

X, y = random.random((5, 4)), np.array([1.0, 2, 1, 3, 1])
fit = smooth.least_squares(X, y), np.zeros(4), [prox.l1(0.1), (prox.box(None, 1.0), X[:2])]
every_term = mj.Problem(
    phi=smooth.poisson(X, y)
    + smooth.poisson(X, y, link="identity")
    + smooth.kl_divergence(scipy.sparse.csr_array(X), y)
    + smooth.entropy()
    + smooth.huber(X, y)
    + smooth.neg_log_det(offset=np.eye(2)),
    A=operators.stack(operators.difference(4, order=2), np.zeros((0, 4))),
    u0=np.ones(4),
)
x, target = cp.Variable(2), cp.Parameter(2, value=[3.0, 4])
model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= 1])
model.solve(solver=madmm_jax.cvxpy.MADMM())
results = {
    "solution": mj.solve(problem, max_iter=200, history=True, ergodic=True),
    "sweep": mj.sweep(problem, tau=[1.0, 1.5], sigma=[0.5, 2.0], plain=True),
    "qp_solution": mj.solve_qp(*qp),
    "minimized": mj.minimize(*fit),
}
stored = results | {
    "problem": problem,
    "qp": qp,
    "fit": fit,
    "every_term": every_term,
    "prepared": mj.prepare_qp(*qp),
    "certificate": mj.certify(problem),
    "layer_solution": madmm_jax.cvxpy.layer(model, [target], [x])(target.value),
    "cone_solution": model.solver_stats.extra_stats,
    "entries": {name: (entry.make(1.0), entry.shape) for name, entry in CATALOGUE.items()},
}
del stored["entries"]["custom"]  # it holds a closure, which no version pickles
(folder / "stored.pickle").write_bytes(pickle.dumps(stored))
for name, result in results.items():
    mj.save(folder / f"{name}.npz", result)


def described(member):
    """A function's parameters, or a class's public attributes."""
    if inspect.isclass(member):
        own = (vars(kind) for kind in member.__mro__ if kind.__module__.startswith("madmm_jax"))
        names = {name for attributes in own for name in attributes}
        names |= set(getattr(member, "__dataclass_fields__", ()))
        return sorted(name for name in names if not name.startswith("_"))
    parameters = inspect.signature(member).parameters.values() if callable(member) else ()
    return [f"{one.kind.name} {one.replace(annotation=one.empty)}" for one in parameters]


modules = mj, prox, smooth, operators, mj.baselines, madmm_jax.cvxpy, madmm_jax.plot
names = {
    f"{module.__name__}:{name}": described(getattr(module, name))
    for module in modules
    for name in module.__all__
}
lines = (f" {json.dumps(name)}: {json.dumps(parts)}" for name, parts in names.items())
(folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
