"""The tuning of the active set. Values marked (CPU) suit its costs, and also govern a GPU."""

from ..._tools.arrays import ByPrecision

most_variables = 128  # beyond, structure and Anderson's rounds repay their overhead (CPU)
most_with_a_prox = 64  # since the paper's steps then need no factorization (CPU)
most_if_dense = 500  # beyond, a factorization for each round costs more than it saves (CPU)
most_entries = 250_000  # of the data, and of the rows once they are written out

# ADMM.
first_steps = 25  # about the cost of two Newton steps (CPU)
longest = 1_000  # a round, which then costs as much as the interior steps
relaxation = 1.8  # the set shows a little sooner than at the customary 1.6
equality_weight = 100  # an equality is always active, and so bears a larger penalty
sigma_change = 100  # at most, between two rounds
sigma_range = ByPrecision(1e8, 1e3)  # around the natural one; beyond, the inverse has no digits

# Newton steps. The penalty and the damping are in units of σ.
most_steps = 4  # in a round; steps that have not settled by then mostly wander
first_if_tiny = 1  # in the first round, since a whole group would wait for each further one (CPU)
refinements = 3  # each gains about six digits in float64
penalty = ByPrecision(1e7, 1e2)  # with the damping, the Newton matrix spans all digits
damping = ByPrecision(1e-9, 1e-4)
widened_penalty = 1e6  # rows within float32's rounding are dependent
shift = 4  # roundings of the matrix's diagonal that are added to it, to keep it definite
settled = 1e-4  # of the tolerance; the verdict weighs each row by its own terms
least_error = ByPrecision(1e-13, 1e-6)  # rounding allows no less
solvable = ByPrecision(1e-4, 1e-2)  # a set whose own equations leave more leads nowhere
usable = ByPrecision(1e-5, 1e-3)  # with a larger error, ADMM's point is the better start
most_growth = 1e3  # of y over the guess; rows that are dependent but for float32 meet at 1e7
small_point = 1e-4  # of a unit: the size of a solution that is zero
zero = 1e-11  # of that; a smaller entry is rounding, whose sign could break a bound at 0

# Batches. These govern only a CPU.
group = 64  # members whose Newton steps are taken at once
shared_group = 256  # whose ADMM steps are, if they share their matrices
group_numbers = 200_000  # otherwise, in the matrices of a group, which then fit the cache
