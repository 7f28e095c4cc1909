"""Other solvers, each called as `solver(P, q, A, l, u, tol)` for a function that returns (x, y).

Converting the data happens before that function, so a timing covers a solver's set-up and solve.
"""

import functools

import numpy as np
import scipy.sparse as sp


def _dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


class _OneSided:
    """The rows as `E x = b` and `G x <= h`."""

    def __init__(self, A, l, u):
        self.equal = l == u
        self.upper, self.lower = np.isfinite(u) & ~self.equal, np.isfinite(l) & ~self.equal
        A = sp.csr_matrix(A)
        self.E, self.b = A[self.equal], u[self.equal]
        self.G, self.h = (
            sp.vstack([A[self.upper], -A[self.lower]]),
            np.append(u[self.upper], -l[self.lower]),
        )
        self.rows, self.sides = sp.vstack([self.E, self.G], format="csc"), np.append(self.b, self.h)

    def multiplier(self, stacked):
        equal, upper, lower = np.split(
            np.asarray(stacked), np.cumsum([self.equal.sum(), self.upper.sum()])
        )
        y = np.zeros(len(self.equal))
        y[self.equal] = equal
        y[self.upper] += upper
        y[self.lower] -= lower
        return y


def osqp_solver(P, q, A, l, u, tol, limit=60):
    """A solver that is set up, for `update` and `solve`."""
    import osqp

    solver = osqp.OSQP()
    solver.setup(
        P, q, A, l, u, eps_abs=tol, eps_rel=tol, max_iter=10**7, time_limit=limit, verbose=False
    )
    return solver


def upper_csc(P):
    return sp.csc_matrix(sp.triu(sp.csc_matrix(P)))


def osqp(P, q, A, l, u, tol, limit=60):
    P, A = upper_csc(P), sp.csc_matrix(A)

    def run():
        result = osqp_solver(P, q, A, l, u, tol, limit).solve(raise_error=False)
        return result.x, result.y

    return run


def scs(P, q, A, l, u, tol, limit=60):
    import scs

    form = _OneSided(A, l, u)
    data = {"P": upper_csc(P), "A": form.rows, "b": form.sides, "c": q}
    settings = {
        "eps_abs": tol,
        "eps_rel": tol,
        "time_limit_secs": limit,
        "max_iters": 10**7,
        "verbose": False,
    }

    def run():
        result = scs.solve(data, {"z": len(form.b), "l": len(form.h)}, **settings)
        return result["x"], form.multiplier(result["y"])

    return run


def clarabel(P, q, A, l, u, tol, limit=60):
    import clarabel

    form, P, settings = _OneSided(A, l, u), upper_csc(P), clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, limit
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
    cones = [clarabel.ZeroConeT(len(form.b)), clarabel.NonnegativeConeT(len(form.h))]

    def run():
        result = clarabel.DefaultSolver(P, q, form.rows, form.sides, cones, settings).solve()
        return np.array(result.x), form.multiplier(result.z)

    return run


def piqp(P, q, A, l, u, tol, limit=60):
    import piqp

    form = _OneSided(A, l, u)
    data = sp.csc_matrix(P), q, form.E.tocsc(), form.b, form.G.tocsc(), None, form.h

    def run():
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = (
            settings.eps_duality_gap_rel
        ) = tol
        solver.setup(*data)
        solver.solve()
        return np.array(solver.result.x), form.multiplier(
            np.append(solver.result.y, solver.result.z_u)
        )

    return run


def daqp(P, q, A, l, u, tol, limit=60):
    import daqp

    data = (
        _dense(P),
        q,
        _dense(A),
        np.minimum(u, 1e30),
        np.maximum(l, -1e30),
        np.where(l == u, 5, 0).astype(np.intc),
    )

    def run():
        x, _, _, info = daqp.solve(*data, primal_tol=tol / 100)
        return x, info["lam"]

    return run


def _compiled(function, *data):
    import jax

    data = jax.device_put(data)
    return lambda: jax.device_get(_jit(function)(*data))


_jitted = {}


def _jit(function):
    import jax

    return _jitted.setdefault(function, jax.jit(function))


def qpax_kernel(P, q, E, b, G, h, tol):
    import qpax

    x, _, z, y, *_ = qpax.solve_qp(P, q, E, b, G, h, solver_tol=tol)
    return x, y, z


def qpax(P, q, A, l, u, tol, limit=60):
    form = _OneSided(A, l, u)
    solve = _compiled(
        qpax_kernel, _dense(P), q, _dense(form.E), form.b, _dense(form.G), form.h, tol
    )

    def run():
        x, y, z = solve()
        return x, form.multiplier(np.append(y, z))

    return run


def moreau_kernel(n, m, tol):
    """A JAX function from dense P, q, A and h, with `A x <= h`, to x and its multipliers."""
    import moreau
    import moreau.jax

    def pattern(rows):
        return np.arange(rows + 1) * n, np.tile(np.arange(n), rows)

    accuracy = moreau.IPMSettings(tol_feas=tol, tol_gap_abs=tol, tol_gap_rel=tol)
    settings = moreau.Settings(device="cpu", ipm_settings=accuracy)
    cones = moreau.Cones(num_nonneg_cones=m)
    solver = moreau.jax.Solver(n, m, *pattern(n), *pattern(m), cones=cones, settings=settings)
    return lambda P, q, A, h: solver.solve(P.ravel(), A.ravel(), q, h)[:2]


def _jaxopt(P, q, A, l, u, tol):
    import jaxopt

    solver = jaxopt.BoxOSQP(tol=tol, eq_qp_solve="lu", check_primal_dual_infeasability=False)
    params = solver.run(params_obj=(P, q), params_eq=A, params_ineq=(l, u)).params
    return params.primal[0], params.dual_eq


def jaxopt(P, q, A, l, u, tol, limit=60):
    return _compiled(_jaxopt, _dense(P), q, _dense(A), l, u, tol)


def mpax(P, q, A, l, u, tol, limit=60):
    form, free = _OneSided(A, l, u), np.full(len(q), np.inf)
    data = _dense(P), q, _dense(form.E), form.b, -_dense(form.G), -form.h, -free, free
    solve = _compiled(_mpax_at(tol), *data)

    def run():
        x, y = solve()
        return x, form.multiplier(np.append(-y[: len(form.b)], y[len(form.b) :]))

    return run


@functools.cache
def _mpax_at(tol):
    def solve(*data):
        import mpax

        solver = mpax.raPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=100_000)
        problem = mpax.create_qp(*data, use_sparse_matrix=False)
        problem.is_lp = False  # it branches on this in Python
        result = solver.optimize(problem)
        return result.primal_solution, result.dual_solution

    return solve


def sparse_mpax(P, q, A, l, u, tol, limit=60):
    """For a Maros-Meszaros problem, whose last rows are the bounds that MPAX takes apart."""
    import jax
    import mpax
    from jax.experimental.sparse import BCOO

    count, A = A.shape[0] - len(q), sp.csr_array(A)
    form = _OneSided(A[:count], l[:count], u[:count])
    Q, E, G = (BCOO.from_scipy_sparse(sp.coo_array(M)) for M in (P, form.E, -form.G))

    def solve(*data):
        problem = mpax.create_qp(*data)
        problem.is_lp = False
        result = mpax.raPDHG(eps_abs=tol, eps_rel=tol).optimize(problem)
        return result.primal_solution, result.dual_solution

    data = Q, q, E, form.b, G, -form.h, l[count:], u[count:]
    compiled = jax.jit(solve).lower(*data).compile()

    def run():
        x, y = map(np.asarray, compiled(*data))
        y = form.multiplier(np.append(-y[: len(form.b)], y[len(form.b) :]))
        return x, np.append(y, -(P @ x + q + y @ A[:count]))

    return run


def control_with_osqp(start, windows, tol):
    """The closed loop of `examples/control.py`, with the same shifted warm start."""
    from examples import control

    position, speed, positions = start, np.zeros(2), []
    q, l, u = control.vectors(position, speed, windows[0], np)
    solver = osqp_solver(upper_csc(control.P), q, sp.csc_matrix(control.A), l, u, tol)
    for ahead in windows:
        q, l, u = control.vectors(position, speed, ahead, np)
        solver.update(q=q, l=l, u=u)
        plan = solver.solve(raise_error=True)
        speed = speed + plan.x[:2]
        position = position + speed
        positions.append(position)
        solver.warm_start(np.roll(plan.x, -2), np.roll(plan.y.reshape(2, -1), -2, axis=1).ravel())
    return np.array(positions)
