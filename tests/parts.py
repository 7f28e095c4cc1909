"""The set-up of a problem without its solve, for the tests of one part of the method."""

import jax

from madmm_jax._api.solve import make_job
from madmm_jax._engine.job import begin
from madmm_jax._model.describe import describe
from madmm_jax._model.settings import Numbers, Options

_begin = jax.jit(begin)


def started(problem, tau=None, tol=None, max_iter=None, **options):
    """Its `setup` and the loop's first state, `carry`."""
    numbers = Numbers(tau=tau, tol=tol, max_iter=max_iter)
    return _begin(make_job(describe(problem), Options(**options), numbers))


def shapes_of_set_up(problem, tau=None, **options):
    """For decisions that follow from shapes alone. It compiles nothing."""
    return _begin.eval_shape(make_job(describe(problem), Options(**options), Numbers(tau))).setup
