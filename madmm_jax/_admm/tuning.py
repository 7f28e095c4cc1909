"""The tuning of ADMM's additions. Values marked (CPU) suit its costs, and also govern a GPU."""

from .._tools.arrays import ByPrecision

# σ.
imbalance = 3.0  # the least factor worth a change, which costs Anderson's memory and a new factor
sigma_change = (0.03, 30)  # the limits of one change, since early residuals are far from steady
sigma_range = ByPrecision(1e6, 1e3)  # about the natural σ; beyond, rounding swamps one residual
most_sigma_changes = 30  # finitely many, so that the convergence theorem applies after the last
sigma_wait = 10  # steps for each change so far, so that σ settles rather than oscillates

# Anderson acceleration.
anderson_ridge = ByPrecision(1e-10, 1e-5)  # of the Gram matrix's diagonal, well above its rounding
anderson_floor = 1e-8  # of the residual's square; it bounds the weights where residuals repeat

# The guard on a sampled H.
guard_roundings = 100  # that a gradient may lose; so small a change of it is no curvature
inflation_margin = 1.2  # over what the rejected step needed, lest the next fail by a hair
inflation_growth = (2, 100)  # at least doubled, so failures are few; one wild step is not believed
growth_outside_domain = 4  # such a step has no gradient by which to tell what it needs
concave = ByPrecision(1e-7, 1e-2)  # relative negative curvature; above the root of a rounding
too_inflated = 20  # times the need; a lesser cut does not repay the loss of Anderson's memory
cut_margin = 3  # times the need is left by a cut, since a round has seen few directions
deepest_cut = 1e-3  # a round on a flat piece of phi would otherwise remove all of H
most_cuts = 8  # finitely many, so that the convergence theorem applies after the last

# A round, as (groups, steps in each). An Anderson update, after each group, makes some thirty
# passes over the state. So the cheaper a step is, the more of them go into a group. (CPU)
round_without_anderson = (1, 10)  # a check costs a few steps
round_of_dear_steps = (10, 1)
usual_round = (5, 2)
round_of_tiny_steps = (2, 5)  # the finish comes soon anyway
round_beyond_the_cache = (3, 10)  # each pass then runs at the speed of the main memory
dear_step = 150  # stored numbers for each entry of the state, from which a step outweighs an update
tiny_state = 256  # entries, up to which launching kernels is the whole cost
huge_matrix = 10**6  # entries, from which ten copies of the state take too much memory

# Pausing for the finish, whose cost is counted in ADMM steps.
settling_steps = 20  # before these, σ and Anderson's memory are new and the rate means little
least_share = 16  # ADMM always gets that cost over this, since easy problems end within it
most_effort = 2  # times that cost; it bounds the loss if a good rate does not last

# The subproblems of the baselines.
most_inner_steps = 5_000  # only to end a subproblem that does not converge
inner_refinement = 10  # times finer than tol, so that the outer method sees exact steps
