"""The tuning of the set-up. Values marked (CPU) suit its costs, and also govern a GPU."""

from .._tools.arrays import ByPrecision

# Sampled bounds. The guard repairs one that is too low, so they need only be near.
sample_distances = (0.0, 0.01, 0.1, 1.0)  # times the start's size: the first steps may go so far
most_growth = 100  # of the curvature; a sample beyond is far up an exponential, or at a barrier
flat_guess = 1e-3  # of the gradient, if no sample curves: the guard raises faster than it lowers
flat = 1e-12  # of the typical curvature; below it an entry's is rounding
exact_diagonal = 2_000  # variables; up to here a Newton step writes the Hessian out anyway

# Lanczos.
lanczos_steps = 16  # the largest eigenvalue converges first, to within the margin
lanczos_margin = 1.05  # since it is approached from below
convexity_steps = 60  # the least eigenvalue is slower, and often in a cluster

# The test of convexity.
concave_rounding = ByPrecision(3e-5, 1e-3)  # of the diagonal; files give matrices to few digits
diagonal_roundings = 1e3  # of the largest entry, by which a zero on the diagonal may be negative
most_factored = 2_500  # order; beyond, Cholesky's test costs more than many a solve (CPU)
most_factored_sparse = 1_000  # the same, since sparse steps are cheaper (CPU)
single_first = 400  # order, from which a first test in float32 saves time (CPU)

# Equilibration.
passes = 4  # each halves the logarithm of an imbalance, and costs two products
local_range = ByPrecision(1e30, 1e12)  # of a local diagonal; its squares must not overflow
wide = 1e3  # tied entries are scaled apart only beyond this, since that distorts their prox
equality_weight = 1e3  # an equality is always active, and so bears a larger penalty
loose_bound = 1e4  # times the other constants: such a bound is taken not to be reached

# Diagonal steps on a sparse constraint.
preconditioned_from = 2_001  # variables; fewer get a dense Newton finish, and so few ADMM steps
ruiz_passes = 10  # as in PDLP; together they cost some fifty steps
curved_share = 0.5  # of the variables

# Metrics.
definite = ByPrecision(1e-9, 1e-5)  # of the diagonal: S ≻ 0 beyond rounding, at no cost in steps
unweighted = ByPrecision(1e-4, 1e-2)  # for a variable in no term: a long step, but with digits
