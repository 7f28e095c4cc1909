"""The tuning of derivatives. Values marked (CPU) suit its costs, and also govern a GPU.

After a change, run `python -m bench derivatives gradients.denoising`.
"""

from typing import NamedTuple

from jax import Array

from .._newton.active.tuning import damping, penalty, widened_penalty
from .._tools.arrays import ByPrecision

# Polishing: backward errors at which a point counts as exact.
exact = ByPrecision(5e-14, 1e-6)  # small slacks on ill-conditioned faces need every digit
exact_after_a_short_step = ByPrecision(1e-12, 1e-6)  # quadratic convergence has then set in
short_step = 1e-5  # of the point; its square is far below any slack that must be seen
exact_if_stalled = ByPrecision(1e-11, 3e-5)  # the rounding of long sums and of decompositions
most_error_if_still = 1e-5  # where phi is very steep, the rounding of y alone leaves so much
data_roundings = 4  # by which rows that are meant to be dependent may contradict each other
polish_patience = 3  # steps in which the error must halve; a new face may first raise it
forcing = 1e3  # the squared error over this is the goal: the linear solve must not limit the rate
most_polish_steps = 15  # beyond, the point was too far, and the solve had better resume
most_curvature = ByPrecision(
    1e6, 1e2
)  # of a round face, over phi's: a solution near zero has no size
least_multiplier = 1e-4  # it must be told from zero, in spite of the rounding of the larger ones

# The central path: backward errors, and the line search.
central = ByPrecision(1e-10, 1e-6)  # nothing is near a kink there, so fewer digits serve
central_enough = ByPrecision(1e-6, 1e-4)  # still far below what smoothing itself changes
crawl = 0.9  # a step that leaves this share of the error settles for enough
central_in_least_squares = 1e-4  # with no strictly feasible point, there is no exact one
central_forcing = (1e-4, 1e-2)  # of the residual; damped steps need no more digits
armijo = 1e-4  # of the fall that the linearization predicts: the customary share
shortest_step = 1e-9  # a shorter one changes the error by less than its rounding
most_central_steps = 80  # with the next, only to end a search that fails
most_central_trials = 400


class Linear(NamedTuple):
    """Of the proximal steps that solve the linearized system."""

    penalty: Array | float
    """In units of σ, as is `damping`. Fewer steps are needed as it grows, but rounding in the
    Newton matrix grows with it, and the steps of conjugate gradients with its root."""
    damping: Array | float
    null: Array | float
    """Steps that differ by less than this share are a drift. So a direction counts as null if the
    system's curvature along it is below `null * damping` for y, or `null / penalty` for λ."""
    lenience: Array | float
    """On the goal, once several steps have failed to meet it."""
    most_error: Array | float
    """As a share of the right-hand side, however large the solution and its rounding."""
    most_steps: Array | float


steps_before_lenience = 7  # where the steps converge fast, they are done by then
# With factors, the Newton matrix is that of the active set.
double = Linear(penalty.double, damping.double, 1e-6, 1e3, 1e-5, 60)
widened = Linear(widened_penalty, damping.double, 1e-4, 1e3, 1e-3, 60)
single = Linear(penalty.single, damping.single, 1e-2, 10, 1e-2, 60)
double_with_cg = Linear(1e3, 1e-8, 1e-4, 1, 1e-3, 150)  # the fewest products on hard denoising
single_with_cg = Linear(1e2, 1e-4, 1e-2, 1, 1e-2, 150)
quick_with_cg = Linear(1e2, 1e-8, 1e-4, 1, 1e-3, 8)  # tried first: 40% of those on easy denoising
stable_damping = 1e-6  # a sparse factorization does not pivot, and on degenerate LPs needs so much
cg_tolerance = 0.1  # on denoising, many rough solves took a third of the products of a few fine
tolerance = ByPrecision(1e-12, 1e-5)  # of the residual; a condition of 1e6 still leaves digits
tolerance_with_cg = ByPrecision(1e-9, 1e-4)  # each further digit costs many products
most_rough_error = 1e-2  # at a point that was not polished, whose own error is about as large
rough_residual = 0.3  # of that error, lest a slow start pass for convergence
shift = 4  # roundings of the Newton matrix's diagonal that are added to it, to keep it definite
roundings = 10  # of the solution, below which no residual can fall
slow = 0.1  # a step longer than this share of the last one repays the Krylov method's cost
memory = 16  # of that method: a pair for each direction that regularization outweighs
most_rounded_share = 0.2  # of Gᵀdλ; if the data's rounding explains more, dλ has enforced that
group = 32  # small systems of a batch that a CPU takes at once; 128 were no faster

# Further rounds of the solve, until the face is known.
most_rounds = 5  # the last is at the least tolerance
tolerance_fall = 1e-2  # in each, since the point may improve only as its root
least_tolerance = ByPrecision(1e-12, 1e-6)  # the solver reaches no less
steps_with_factors = 1000  # in a round: enough for several Newton finishes
most_growth = 10  # of the multipliers; more is the enforcing of rounded dependent rows
better = 0.03  # of a contradiction: a smaller error shows that it was only the face's

# The same without a factorization. docs/differentiation.md says what they leave of the error.
more_work = 0.6  # of all so far, which keeps the rounds within a few solves (CPU)
least_steps = 50  # in fewer, any Jacobian would look settled
steps_before_a_finish = 20  # they smooth the point that the last finish left
progress = 0.7  # of the KKT residual, or a steady Jacobian shows nothing; a rate of 1 / k passes
settled = 1e-2  # the Jacobian's change in a round, which is about the error that it leaves
settled_if_dear = 0.3  # that of total variation keeps changing by 0.1 to 0.2, to little effect
dear = 5e6  # steps times variables: about a quarter of a second (CPU)
