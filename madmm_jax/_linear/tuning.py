"""The tuning of the linear solvers. Values marked (CPU) suit its costs, and also govern a GPU."""

from .._tools.arrays import ByPrecision

# Dense.
small = 150  # unknowns; up to here, no structure repays the overhead of using it (CPU)
most_dense = 6_000  # unknowns; the matrix then takes 300 MB, and its factor a second or more (CPU)
most_written_out = 2_000  # unknowns, if the data are sparse or a function, and so cheap (CPU)
large = 150  # unknowns, from which copying a factor costs more than compiling a second one (CPU)
tries = 3  # of a factorization: as it is, and with two shifts; beyond, it is not semidefinite
shift_growth = 1e3  # between tries, and the roundings in the first shift: two span six orders
rounded_data = 1e-6  # of its diagonal: how indefinite float32 makes a singular matrix

# Low rank.
few_rows = 20  # so few are worth writing out even if they are sparse
most_entries = 10**8  # of the stacked rows, which then take 800 MB
columns_for_a_row = 20  # from here, sparse rows are few; a sparse factor of them is then dense too
most_layers = 8  # entries in a column, whose pairs are each one pass
scattered = 50  # multiplications in a dense factorization that take as long as one such pair (CPU)
least_diagonal = ByPrecision(1e4, 30)  # roundings of the whole diagonal; below, x loses all digits

# Sparse. These govern only a CPU, where the factorization runs.
simplicial = (0.7, 10)  # nanoseconds in qdldl's factorization: for a multiplication, and an entry
supernodal = (0.08, 200)  # and in PARDISO's
supernodal_from = 1e8  # multiplications; below, a close estimate and its ordering are not repaid
cheap_factor = 3e9  # nanoseconds
dearest_mesh = 1e11  # nanoseconds; conjugate gradients are slow on a mesh, and not on other graphs
patterns_kept = 2  # the metric's and the Newton step's, where they differ
breakdown = 1e-3  # a relative residual that rounding does not explain

# Conjugate gradients.
cg_tolerance = 1e-3  # every caller iterates on the answer, and so corrects it
most_cg_steps = 500  # a caller's next step gains more than further ones on this system
thin = 100  # rows of a Gram matrix, up to which the preconditioner keeps it at little cost
