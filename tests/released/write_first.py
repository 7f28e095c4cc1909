"""Write what test_promises.py loads. Run it in a checkout of commit e81457b:

PYTHONPATH=. python PATH/TO/write_first.py
"""

import dataclasses
import pickle
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import madmm_jax as mj
from madmm_jax import operators, smooth
from madmm_jax._cli.main import main
from madmm_jax._cli.problems import Random
from tests.catalogue import CATALOGUE
from tests.support import Coupled, random_qp

assert not hasattr(mj, "minimize"), "this is not the release"
jax.config.update("jax_enable_x64", True)
folder, random = Path(__file__).parent, np.random.default_rng(0)
problem, qp = Coupled.random(0).problem(), random_qp(0)

X, y = random.normal(size=(5, 4)), np.array([1.0, -1, 1, 1, -1])
every_term = mj.Problem(
    phi=smooth.least_squares(X, y)
    + 2 * smooth.huber(X, y)
    + smooth.logistic(scipy.sparse.csr_array(X), y)
    + smooth.log_sum_exp(X)
    + smooth.on(smooth.compose(smooth.quadratic(np.eye(5)), X), "u"),
    A=operators.stack(
        operators.difference(4),
        operators.convolution(np.ones(2), 4),
        operators.mask(np.arange(4) < 2),
        operators.sparse(scipy.sparse.csr_array(X)),
    ),
)
stored = {
    "problem": problem,
    "solution": mj.solve(problem, max_iter=200, history=True, ergodic=True),
    "sweep": mj.sweep(problem, tau=[1.0, 1.5], sigma=[0.5, 2.0], plain=True),
    "qp": qp,
    "qp_solution": mj.solve_qp(*qp),
    "every_term": every_term,
    "entries": {name: (entry.make(1.0), entry.shape) for name, entry in CATALOGUE.items()},
    "configs": {path.name: path.read_text() for path in sorted(Path("configs").glob("*.toml"))},
    "random_defaults": dataclasses.asdict(Random()),
    "random_data": Random(n=6, m=2).data(),
}
del stored["entries"]["custom"]  # it holds a closure, which no version pickles
(folder / "stored.pickle").write_bytes(pickle.dumps(stored))
main(["solve", str(folder / "model.lp"), "--output", str(folder / "solution.json")])
