"""Forward plus backward."""

import dataclasses
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import madmm_jax as mj

from . import families, peers
from .problems import dense_qps, problem_2
from .report import comparison, duration, table, timed


def _ours(P, q, A, u, tol=1e-6):
    return mj.solve_qp(P, q, A, None, u, tol=tol).x


def _qpax(P, q, A, u):
    import qpax

    # Its derivative is that of a smoothed problem; a small kappa makes it comparable.
    return qpax.solve_qp_primal(
        P, q, jnp.zeros((0, len(q))), jnp.zeros(0), A, u, solver_tol=1e-6, target_kappa=1e-6
    )


def _jaxopt(P, q, A, u):
    import jaxopt

    # At its default tolerance, the backward solve leaves the gradient about 20% wrong.
    backward = functools.partial(jaxopt.linear_solve.solve_normal_cg, tol=1e-9, maxiter=20_000)
    solver = jaxopt.BoxOSQP(
        tol=1e-6,
        eq_qp_solve="lu",
        check_primal_dual_infeasability=False,
        implicit_diff_solve=backward,
    )
    return solver.run(
        params_obj=(P, q), params_eq=A, params_ineq=(jnp.full_like(u, -jnp.inf), u)
    ).params.primal[0]


def _cvxpylayers(P, A):
    """P and A are constants here, which spares it their derivatives."""
    from cvxpylayers.jax import CvxpyLayer

    x, q, u = cp.Variable(len(P)), cp.Parameter(len(P)), cp.Parameter(len(A))
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(np.linalg.cholesky(P).T @ x) / 2 + q @ x), [A @ x <= u]
    )
    layer = CvxpyLayer(problem, [q, u], [x])
    gradient = jax.grad(
        lambda q, u: jnp.sum(layer(q, u, solver_args={"eps": 1e-6, "mode": "dense"})[0] ** 2),
        (0, 1),
    )
    return lambda batch: (None, *gradient(batch[1], batch[3]))


def _layer(title, batch, solvers):
    shared, (m, n) = batch[0].ndim == 2, batch[2].shape[-2:]
    batch, axes = jax.device_put(batch), (None, 0, None, 0) if shared else 0
    moreau = peers.moreau_kernel(n, m, 1e-6)
    solvers = solvers | {"Moreau": lambda *qp: moreau(*qp)[0]}

    def gradient_of(solver):
        return jax.jit(jax.grad(lambda batch: jnp.sum(jax.vmap(solver, axes)(*batch) ** 2)))

    gradients = {name: gradient_of(solver) for name, solver in solvers.items()}
    if shared:
        gradients["cvxpylayers"] = _cvxpylayers(*jax.device_get(batch[::2]))
    timings = {name: timed(lambda f=f: f(batch), 5) for name, f in gradients.items()}
    reference = _by_active_sets(
        *jax.device_get(batch), jax.vmap(lambda *qp: _ours(*qp, 1e-10), axes)(*batch)
    )

    def error(result):
        """The median over the members of the relative error of the gradient in q."""
        return np.median(
            np.linalg.norm(result[1] - reference, axis=1) / np.linalg.norm(reference, axis=1)
        )

    comparison(title, {name: (timing, error(timing.result)) for name, timing in timings.items()})


def _by_active_sets(P, q, A, u, xs):
    P, A = (np.broadcast_to(matrix, (len(q), *matrix.shape[-2:])) for matrix in (P, A))
    gradients = []
    for i, x in enumerate(np.asarray(xs)):
        G = A[i][A[i] @ x > u[i] - 1e-7]
        kkt = np.block([[P[i], G.T], [G, np.zeros((len(G), len(G)))]])
        gradients.append(-np.linalg.solve(kkt, np.append(2 * x, np.zeros(len(G))))[: len(x)])
    return np.array(gradients)


def shared_qps():
    solvers = {"madmm_jax": _ours, "qpax": _qpax, "JAXopt": _jaxopt}
    _layer("Gradients of 256 dense QPs, P and A shared", dense_qps(256), solvers)


def own_qps():
    _layer(
        "Gradients of 256 dense QPs with their own P and A",
        dense_qps(256, shared=False),
        {"madmm_jax": _ours, "qpax": _qpax},
    )


def small_qps():
    title = "Gradients of 1024 QPs of order 12 with their own matrices"
    _layer(title, families.small_qps(0), {"madmm_jax": _ours, "qpax": _qpax})


def coupled():
    problem = problem_2(1000)[0]

    def loss(c, problem, **settings):
        return jnp.sum(mj.solve(dataclasses.replace(problem, c=c), **settings).u ** 2)

    forward, both = jax.jit(loss), jax.jit(jax.grad(loss))
    times = [timed(lambda f=f: f(problem.c, problem), 15).seconds for f in (forward, both)]
    row = {
        "forward": duration(times[0]),
        "with backward": duration(times[1]),
        "ratio": f"{times[1] / times[0]:.2f}",
    }
    for steps in (100, 10_000):
        fixed = jax.jit(jax.grad(lambda c, p, steps=steps: loss(c, p, tol=0, max_iter=steps)))
        memory = fixed.lower(problem.c, problem).compile().memory_analysis().temp_size_in_bytes
        row[f"memory at {steps} steps"] = f"{memory / 1e6:.1f} MB"
    print("### The gradient of problem (2) in c, n = 1000\n")
    table([row])


def denoised_by_hand(y, weight, steps=20_000):
    """Chambolle and Pock's accelerated method."""

    def step(_, state):
        x, ahead, p, q, tau = state
        p = p + jnp.diff(ahead, axis=0, append=ahead[-1:]) / (8 * tau)
        q = q + jnp.diff(ahead, axis=1, append=ahead[:, -1:]) / (8 * tau)
        shrink = weight / jnp.sqrt(jnp.maximum(p**2 + q**2, weight**2))
        p, q = shrink * p, shrink * q
        divergence = jnp.diff(p, axis=0, prepend=0) + jnp.diff(q, axis=1, prepend=0)
        new, theta = (x + tau * (y + divergence)) / (1 + tau), (1 + tau) ** -0.5
        return new, new + theta * (new - x), p, q, tau * theta

    return jax.lax.fori_loop(0, steps, step, (y, y, 0 * y, 0 * y, jnp.ones(())))[0]


def denoising():
    """In float32 with default settings, against central differences in float64."""
    import skimage

    clean = skimage.img_as_float(skimage.data.camera())[::2, ::2]
    y = np.float32(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape))
    by_hand, rows = jax.jit(functools.partial(denoised_by_hand, y.astype(float))), []

    def image(weight):
        tv = mj.prox.group_lasso(weight, axis=0), mj.operators.difference(y.shape)
        return mj.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, [tv]).x

    def loss(weight):
        return jnp.sum((image(weight) - np.float32(clean)) ** 2) / 2

    alone, both, of_image = map(jax.jit, (loss, jax.value_and_grad(loss), jax.jacfwd(image)))
    for weight in np.float32([0.01, 0.02, 0.05, 0.08, 0.1, 0.12, 0.2]):
        above, below = (by_hand(float(weight) + h) for h in (1e-6, -1e-6))
        right = (above - below) / 2e-6
        gradient = np.vdot((above + below) / 2 - clean, right)
        first, second = (timed(lambda f=f, w=weight: f(w), 7, 15) for f in (alone, both))
        miss = np.linalg.norm(of_image(weight) - right) / np.linalg.norm(right)
        rows.append(
            {
                "weight": f"{weight:.2f}",
                "solve": duration(first.seconds),
                "with the gradient": duration(second.seconds),
                "ratio": f"{second.seconds / first.seconds:.2f}",
                "error of the gradient": f"{abs(second.result[1] / gradient - 1):.0e}",
                "of the whole image's derivative": f"{miss:.0e}",
            }
        )
    print("### Total variation at 256 by 256: the gradient of an error in the weight\n")
    table(rows)


CASES = [shared_qps, own_qps, small_qps, coupled, denoising]
