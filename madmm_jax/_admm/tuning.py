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
long_state = 10_000  # entries, from which joining arrays costs more than launching copies (CPU)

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

# Which acceleration, by the variables in u. Below these a finish comes soon, and Anderson's
# extrapolation gains more in its few steps. (CPU)
momentum_from = 256
halpern_from = 2_001  # beyond the size at which Newton systems are always written out

# The first stride, as (groups, steps in each). It lasts about as long as three checks. (CPU)
stride_of_decompositions = (4, 5)
stride_of_products = (4, 8)
stride_of_passes = (8, 20)  # a check is in float64, and makes ten times a step's passes
dear_product = 10  # stored numbers for each entry of the state, from which products dominate
stride_margin = 1.2  # over the steps that seem to be left, lest a check fail by a hair
stride_growth = 3  # a stride adds at most the steps so far over this, which bounds the overshoot

# Halpern's iteration. The rules for a restart are those of HPR-LP.
sufficient_fall = 0.2  # of the epoch's first residual
necessary_fall = 0.8  # if the residual has also stopped falling
epochs = 5  # none lasts longer than the steps so far over this, so σ is revised often at first
balance_trust = 0.5  # of the change of log σ that one epoch suggests; the whole would oscillate
sigma_range_of_moves = ByPrecision(1e12, 1e6)  # about the natural σ, which an LP's can far exceed
expansion = 2  # of the residual in an epoch, beyond what rounding and a change of σ explain

# Momentum with one equality.
penalty_of_one_row = 1e6  # times what diagonal steps bear; the row then holds to float32's rounding
most_secants = 20  # in one step; the next goes on from there

# The share of phi's bound in the metric.
shares = (1e-6, 1.0)  # the least only keeps a step finite where phi is flat
share_decay = 0.9  # in each step of momentum; a faster one has more steps rejected
share_margin = 1.1  # over the curvature that the last step met
share_growth = 1.5  # more, after a step that was too long

# Leaving float32 for float64.
single_range = 1e12  # of the units; beyond, squares overflow
single_roundings = 1  # of u, in a step
single_progress = 0.9  # a stride that leaves more of the distance has stalled,
single_backward = 1e-3  # and rounding is to blame if the backward error is below this,
single_patience = 2_000  # or is given the blame after so many steps

# Pausing for the finish, whose cost is counted in ADMM steps.
settling_steps = 20  # before these, σ and Anderson's memory are new and the rate means little
least_share = 16  # ADMM always gets that cost over this, since easy problems end within it
most_effort = 2  # times that cost; it bounds the loss if a good rate does not last

# The subproblems of the baselines.
most_inner_steps = 5_000  # only to end a subproblem that does not converge
inner_refinement = 10  # times finer than tol, so that the outer method sees exact steps
