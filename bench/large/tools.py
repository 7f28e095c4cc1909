"""For each job, the tool that its users have today: a function of the effort 0, 1, 2, ...

More effort is half as many steps again, or a tolerance a third as large.
"""

import numpy as np

from . import jobs


def _steps(effort):
    return round(10 * 1.5**effort)


def _tolerance(effort):
    return 1e-2 / 3**effort


def denoising(job, effort):
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(np.float32(job.y), job.weight, 0, _steps(effort))


def tomography(job, effort, scale=25.0, primal=1e-3):
    """With the scale of the differences and the primal step near those of the tuned loop."""
    import pylops
    import pyproximal

    size = job.A.shape[1]
    gradient = pylops.Gradient(job.shape, kind="forward")
    K = pylops.VStack([pylops.MatrixMult(job.A), scale * gradient])
    terms = [pyproximal.L2(b=job.y), pyproximal.L21(2, job.weight / scale)]
    g = pyproximal.VStack(terms, nn=[len(job.y), 2 * size])
    dual = 1 / (primal * max(job.views * job.shape[0], 8 * scale**2) * 1.05)
    solver = pyproximal.optimization.primaldual.PrimalDual
    x = solver(pyproximal.Box(0), g, K, np.zeros(size), primal, dual, niter=_steps(effort))
    return x.reshape(job.shape)


def completion(job, effort):
    import pylops
    import pyproximal

    f = pyproximal.L2(pylops.Diagonal(1.0 * job.seen.ravel()), job.Y.ravel())
    g, solver = pyproximal.Nuclear(job.Y.shape, job.weight), pyproximal.optimization.primal
    settings = {"tau": 1.0, "niter": _steps(effort), "acceleration": "fista"}
    return solver.ProximalGradient(f, g, 0 * job.Y.ravel(), **settings).reshape(job.Y.shape)


def robust_pca(job, effort):
    """With the step of the tuned loop."""
    import pyproximal

    f, g = pyproximal.Nuclear(job.M.shape), pyproximal.L1(job.weight, g=job.M.ravel())
    x, _ = pyproximal.optimization.primal.ADMM(f, g, 0 * job.M.ravel(), 2.0, _steps(effort))
    return x.reshape(job.M.shape)


def max_cut(job, effort):
    import scipy.sparse
    import scs

    order = len(job.C)
    j, i = np.triu_indices(order)  # SCS takes the lower triangle by columns
    factors = np.where(i == j, 1, np.sqrt(2))
    places = np.flatnonzero(i == j), np.arange(order)
    A = scipy.sparse.csc_matrix((np.ones(order), places), (len(i), order))
    data = {"A": A, "b": factors * job.C[i, j], "c": -np.ones(order)}
    tolerances = dict.fromkeys(["eps_abs", "eps_rel"], _tolerance(effort))
    X = np.zeros_like(job.C)
    X[i, j] = X[j, i] = scs.solve(data, {"s": [order]}, verbose=False, **tolerances)["y"] / factors
    return X


def text_logistic(job, effort):
    from sklearn.linear_model import LogisticRegression

    X = job.X.copy()
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    settings = {"solver": "liblinear", "fit_intercept": False, "tol": _tolerance(effort)}
    return LogisticRegression(l1_ratio=1, **settings).fit(X, job.y).coef_[0]


def cross_validation(job, effort):
    from sklearn.linear_model import lasso_path

    settings = {"alphas": job.weights, "tol": _tolerance(effort)}
    return [lasso_path(job.X[rows], job.y[rows], **settings)[1].T for rows in job.trains]


def graphical_lasso(job, effort):
    from sklearn.covariance import graphical_lasso

    settings = {"tol": _tolerance(effort), "enet_tol": _tolerance(effort) / 100}
    return graphical_lasso(job.C, job.weights.max(), **settings)[1]


def transport(job, effort):
    """The network simplex method, which is exact."""
    import ot

    return ot.emd([], [], job.C)


def kernel_svm(job, effort):
    """libsvm, which is given the kernel too."""
    from sklearn.svm import SVC

    settings = {"kernel": "precomputed", "C": job.bound, "tol": _tolerance(effort)}
    fit, a = SVC(**settings).fit(job.y[:, None] * job.Q * job.y, job.y), 0 * job.y
    a[fit.support_] = np.abs(fit.dual_coef_[0])
    return a


def control(job, effort, solver="OSQP"):
    import cvxpy as cp

    U, X = cp.Variable(job.shape), cp.Variable((job.shape[0], len(job.start)))
    before = cp.vstack([job.start[None], X[:-1]])
    constraints = [before @ job.A.T + U @ job.B.T == X, cp.abs(U) <= job.force]
    constraints.append(cp.abs(X[:, :6]) <= job.reach)
    cost = cp.Minimize(cp.sum_squares(X) + cp.sum_squares(U) / 10)
    settings = dict.fromkeys(["eps_abs", "eps_rel"] * (solver == "OSQP"), _tolerance(effort))
    cp.Problem(cost, constraints).solve(solver=solver, **settings)
    return U.value


TOOLS = {
    jobs.Denoising: ("scikit-image", denoising),
    jobs.Tomography: ("PyProximal", tomography),
    jobs.Completion: ("PyProximal", completion),
    jobs.RobustPca: ("PyProximal", robust_pca),
    jobs.MaxCut: ("SCS", max_cut),
    jobs.TextLogistic: ("liblinear", text_logistic),
    jobs.CrossValidation: ("scikit-learn", cross_validation),
    jobs.GraphicalLasso: ("scikit-learn", graphical_lasso),
    jobs.Transport: ("POT", transport),
    jobs.KernelSvm: ("libsvm", kernel_svm),
    jobs.Control: ("OSQP", control),
}
