"""Outside a trace a solve runs in slices, so that it can be watched and stopped."""

import io
import signal
import subprocess
import sys
import time

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import madmm_jax as mj
from madmm_jax import prox
from madmm_jax._engine import bar, phases, tuning, watch
from madmm_jax._linear import host
from madmm_jax.cvxpy import MADMM

from ..on_request import ON_REQUEST
from ..support import ROOT, Coupled, random_qp

CASE, RANDOM = Coupled.random(0), np.random.default_rng(0)
X, IMAGE = RANDOM.normal(size=(200, 260)), RANDOM.normal(size=(48, 48))
ENDLESS = {"tol": 0, "max_iter": 10**9}


def lasso(**settings):
    return mj.minimize(mj.smooth.least_squares(X, X[:, 0]), X[0], [prox.l1(0.3)], **settings)


def denoising(**settings):
    variation = prox.group_lasso(1.0, axis=0), mj.operators.difference(IMAGE.shape)
    return mj.minimize(mj.smooth.least_squares(None, IMAGE), IMAGE, [variation], **settings)


def sparse_qp(**settings):
    steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(2099, 2100))
    targets = np.random.default_rng(0).normal(size=2100)
    return mj.solve_qp(scipy.sparse.eye_array(2100), targets, steps, 0, None, **settings)


def papers_steps(**settings):
    return mj.solve(CASE.problem(), plain=True, **settings)


@pytest.fixture
def slices(monkeypatch):
    """A list that grows by one with each program after the first."""
    later, seen = phases.later, []
    monkeypatch.setattr(phases, "later", lambda *a: seen.append(a[1].number) or later(*a))
    return seen


@pytest.mark.parametrize(
    ("solve", "x64"),
    [
        (papers_steps, True),
        (lasso, False),
        *(pytest.param(f, True, marks=ON_REQUEST) for f in (lasso, denoising, sparse_qp)),
        pytest.param(denoising, False, marks=ON_REQUEST),
    ],
)
def test_where_slices_end_changes_no_step(monkeypatch, slices, solve, x64):
    monkeypatch.setattr(tuning, "heavy_sparse_state", 0)
    with jax.enable_x64(x64):
        monkeypatch.setattr(tuning, "first_slice", 1e3)
        monkeypatch.setattr(tuning, "slice_seconds", 1e3)
        whole, few = solve(), len(slices)
        for name in ("first_slice", "slice_seconds", "slice_over_overhead"):
            monkeypatch.setattr(tuning, name, 1e-9)
        sliced = solve()
    assert len(slices) - few >= few + 4
    assert whole.success and sliced.success and sliced.iterations == whole.iterations
    assert_allclose(sliced.objective, whole.objective, rtol=1e-10 if x64 else 1e-6)
    assert_allclose(sliced.dual_residual, whole.dual_residual, rtol=0.1, atol=1e-12)


@pytest.mark.parametrize(
    "solve",
    [
        papers_steps,
        lambda **settings: mj.solve_qp(*random_qp(0), **settings),
        *(pytest.param(f, marks=ON_REQUEST) for f in (lasso, denoising)),
    ],
)
def test_a_time_limit_ends_a_solve_with_a_good_point(solve):
    stopped = solve(time_limit=0.3, **ENDLESS)
    assert stopped.status == mj.Status.MAX_ITER and 100 < stopped.iterations < 10**9
    assert_allclose(stopped.objective, solve(time_limit=100).objective, rtol=1e-3)


@ON_REQUEST
@pytest.mark.parametrize("fills_in", [False, True])
def test_a_sparse_finish_is_cut_if_its_factor_fills_in(monkeypatch, fills_in):
    """Its first slice has one step, since compiling hid the speed of the programs before it."""
    size, later, parts = 2100, phases.later, []
    monkeypatch.setattr(phases, "later", lambda *a: parts.append(a[3]) or later(*a))
    monkeypatch.setattr(tuning, "heavy_fill_if_small", 1e6)
    random = np.random.default_rng(0)
    rows = np.tile(np.arange(size // 2), 4)
    columns = (rows + random.integers(size if fills_in else 3, size=len(rows))) % size
    A = scipy.sparse.csr_array((random.normal(size=len(rows)), (rows, columns)))
    A.resize(A.shape[0], size)
    q = random.normal(size=size)
    solution = mj.solve_qp(scipy.sparse.eye_array(size), q, A, 0, None)
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    assert solution.success and np.abs(x + q + A.T @ y).max() < 1e-5 and (A @ x).min() > -1e-5
    assert (parts[0] is not None) == fills_in
    assert not fills_in or parts[0].until == 4


def test_a_stop_between_any_two_phases_gives_no_false_verdict(monkeypatch):
    """Once a ray is found, the solve is of another problem for a while, which it then solves."""

    def count_calls(self):
        self._account.seconds += 0.5

    monkeypatch.setattr(watch.Watch, "_count", count_calls)
    P, q, A, l, u = random_qp(0)
    A[:, 0] = 0
    statuses = [
        mj.Status(int(mj.solve_qp(0 * P, q, A, l - 9, u + 9, time_limit=calls).status))
        for calls in range(1, 12)
    ]
    assert statuses == sorted(statuses) and {*statuses} == {mj.Status.MAX_ITER, mj.Status.UNBOUNDED}


@pytest.mark.parametrize("limit", [0, -1, np.nan, "1", True, [1, 2]])
def test_a_bad_time_limit_is_named(limit):
    with pytest.raises((TypeError, ValueError), match="time_limit"):
        papers_steps(time_limit=limit)


def test_a_time_limit_is_refused_under_a_trace():
    with pytest.raises(ValueError, match="time_limit works only outside"):
        jax.jit(lambda tau: papers_steps(tau=tau, time_limit=1))(1.0)


@ON_REQUEST
def test_cvxpy_takes_a_time_limit():
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= 1])
    model.solve(solver=MADMM(time_limit=0.2), progress=False, **ENDLESS)
    assert model.status == "user_limit" and model.value == pytest.approx(2)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_bar_is_for_a_terminal_and_can_be_turned_off(monkeypatch):
    monkeypatch.setattr(bar, "DELAY", 0.0)

    def shown(screen, **settings):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", screen)
            papers_steps(max_iter=10**9, **settings)
        return screen.getvalue()

    monkeypatch.setattr(tuning, "first_slice", 0.01)
    text = shown(Terminal(), tol=1e-300, time_limit=1, ergodic=True)
    assert "compiling" in text and "ADMM step" in text and "for tol 1.0e-300" in text
    assert not shown(io.StringIO(), tol=1e-300, time_limit=0.6, ergodic=True)
    assert not shown(Terminal(), tol=1e-300, time_limit=0.6, ergodic=True, progress=False)
    monkeypatch.setattr(bar, "DELAY", 60.0)
    assert not shown(Terminal(), tol=1e-300, time_limit=0.6, ergodic=True)


@pytest.mark.parametrize("during", ["wait", "call"])
def test_ctrl_c_in_a_slice_that_has_taken_the_state_still_gives_a_point(monkeypatch, during):
    for name in ("first_slice", "slice_seconds", "slice_over_overhead"):
        monkeypatch.setattr(tuning, name, 1e-9)
    later, usual, states, gauges = phases.later, getattr(watch.Watch, during), [], []

    def spied(task, phase, held, part):
        paused = later(task, phase, held, part)
        states.append(jax.tree.leaves(held.carry))
        gauges.append(phases.Gauge.read(np.asarray(paused.gauge)))
        return paused

    def interrupted(*args):
        result = usual(*args)
        if len(gauges) > 3 and gauges[-2].is_cut:
            monkeypatch.setattr(watch.Watch, during, usual)
            reached.append(gauges[-1].steps)
            raise KeyboardInterrupt
        return result

    reached = []
    monkeypatch.setattr(phases, "later", spied)
    monkeypatch.setattr(watch.Watch, during, interrupted)
    with jax.enable_x64(False), watch.one_account(ends_on_interrupt=True):
        stopped = lasso()
    x = np.asarray(stopped.x, float)
    objective = np.sum((X @ x - X[:, 0]) ** 2) / 2 + 0.3 * np.abs(x).sum()
    assert stopped.status == mj.Status.MAX_ITER and stopped.objective == pytest.approx(
        objective, 1e-4
    )
    assert during == "call" or stopped.iterations >= reached[0]
    assert all(max(state, key=np.size).is_deleted() for state in states)


@ON_REQUEST
@pytest.mark.filterwarnings("ignore")
def test_ctrl_c_inside_the_sparse_factorization_is_still_ctrl_c(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(host._Factorization, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sparse_qp()


@ON_REQUEST
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_after_ctrl_c_the_command_prints_its_best_point(tmp_path):
    config = tmp_path / "endless.toml"
    config.write_text(
        '[problem]\nkind = "random"\nn = 20\n[solver]\ntol = 0\nmax_iter = 1000000000'
    )
    announce = (
        "import sys; from madmm_jax._engine import watch; from madmm_jax._cli.main import command\n"
        "watch.Watch.show = lambda *_: print('running', file=sys.stderr, flush=True)\n"
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "sys.exit(command())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", announce, "run", config, "--no-cache"],
        cwd=ROOT,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as child:
        try:
            assert [child.stderr.readline() for _ in range(2)] == ["running\n"] * 2
            time.sleep(0.1)
            child.send_signal(signal.SIGINT)
            out, errors = child.communicate(timeout=60)
        finally:
            child.kill()
    assert child.returncode == 130 and "MAX_ITER" in out and "u = [" in out
    assert "interrupted" in errors and "Traceback" not in errors
