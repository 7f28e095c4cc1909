"""The tuning of cone steps. Values marked (CPU) suit its costs, and also govern a GPU."""

from ..._tools.arrays import ByPrecision

patience = 30  # steps in which the residual must halve; a whole solve seldom takes more
least_share = 0.9  # of the way to the boundary, for a short step, which is already off centre
most_share = 0.99  # for a full one, so that μ can fall a hundredfold
closing = 1e-2  # of the objective; a smaller gap means a distant solution, not a certificate
most_centrings = 5  # they converge quadratically, or there is no strictly complementary solution
centred = 0.2  # a centring move that uses less of the way to the boundary leaves nothing to gain
# A semidefinite slack starts this far out. Its dual residual then ends small beside the gap, which
# matters where the optimum is not attained and that residual meets a large x.
semidefinite_room = 100

# Regularization, in equilibrated units. A sparse factorization does not pivot, and is stable only
# if the product of the primal and the dual one is about a rounding or more.
dual = ByPrecision(1e-9, 1e-4)
sparse_primal = ByPrecision(1e-7, 1e-3)
dense_primal = ByPrecision(1e-12, 1e-6)
scale_range = (1e-3, 1e5)  # of the factor on all three; beyond it, no step would be of use
scale_change = 3  # after an inexact solve: down if regularization is the cause, else up
scale_after_failure = 10  # the step is lost, so it must not fail again
balanced = 1e3  # z may outgrow s by this factor, as it does at ordinary solutions, before σ follows

# Errors of a linear solve, as shares of the iterate's residuals.
refined = 1e-3  # the goal: no step gains more than that
accurate = 1e-2  # as much as a full step leaves anyway
useless = 0.5  # such a step would not halve the residuals
unstable = 1.5  # before refinement; regularization alone cannot leave more than it was given
roundings = 100  # of the iterate, below which its residuals are not asked to fall
most_refinements = 12  # each removes about one of the few directions that regularization outweighs
refinement_patience = 4  # steps in which the error must halve
useful = 0.9  # a refinement must cut the error to this share, or it may be noise in a null space

# Cones that are not symmetric.
shortest_step = 1e-4  # the lower end of the bisection; a shorter step is a failure anyway
halvings = 11  # of a step's logarithm, which leave an error of half a percent
central = ByPrecision(1e-6, 1e-3)  # of μ; nearer the path, the second secant pair is rounding

# Size. A problem in another form is written out; beyond these, semismooth steps are cheaper. (CPU)
most_variables = 600
most_entries = 5_000_000
pair_cost = 100  # of two sparse entries in a Schur complement, in operations of a product (CPU)
pass_cost = 200  # of filling and moving one entry of a dense matrix, likewise (CPU)
most_numbers = 6e7  # in any array on the way to a Schur complement, which then takes 480 MB
