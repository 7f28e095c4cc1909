"""The thresholds behind the statuses. docs/method.md has the tests in which they stand.

They decide what is true of a point, not how fast it is found, so they hold on every device. After a
change, run `python -m bench stress`, which counts false and missing verdicts.
"""

from .._tools.arrays import ByPrecision

# SOLVED.
roundings = 10  # that a sum may lose, so the tolerance asks no entry for less
floor = 0.1  # of the largest entry: the scale for one whose own terms vanish
most_floor = 10  # times the entry's own constant, so that a small bound is still met
zero_size = 1e-4  # of a typical size: the scale for a quantity that is meant to be zero
zero_objective = 1e-6  # the same for the objective, which is a product of two sizes
gap_margin = 4  # tolerances for the objective's bound, which overstates; ten are promised
most_rounding = 2  # tolerances on a float32 objective; if rounding costs more, it is not SOLVED
most_row_rounding = 5  # tolerances on a float32 row; ten are promised. Beyond, it gets only
fewest_roundings = 2  # of its products, which storing the point and summing them may cost
trusted = 1e-2  # beyond this residual, the size of w says nothing of its distance from a solution
zero_point = 100  # roundings: a plain function's own rounding may keep w this far from zero
gap_from = 2_001  # variables; no dense Newton step then refines x at little cost
column_margin = 10  # tolerances for a column beside a penalty, whose kinks keep a few of them slow

# INACCURATE.
at_rounding = ByPrecision(1e3, 1e2)  # roundings; a backward error stops falling near this
progress = 0.8  # a stretch of steps that leaves more of the best distance has stalled
stalls_with_factors = 3  # after these, ill-conditioning is taken to have magnified the rounding
magnified_rounding = 30  # times the root of the precision, which a squared condition costs
nearly_solved = 1e-4  # such residuals are as good as float32's default tolerance
nearly_right = 1e-2  # but the objective must be near too: toward infinity the residuals vanish

# NON_FINITE.
hopeless_inflation = 1e30  # of H: if so short a step still leaves phi's domain, every step will

# INFEASIBLE and UNBOUNDED. The precision is that to which the data are rounded.
least_radius = ByPrecision(1e4, 1e2)  # times the iterates' size, which may still be growing
most_defect = ByPrecision(1e-9, 1e-5)  # in the equilibrated problem; far below the tolerance
exact_defect = ByPrecision(1e-13, 1e-5)  # of an entry's products: rounding the data explains this
noise = ByPrecision(1e-8, 1e-5)  # of the largest entry; Newton steps leave this much for a zero
far = ByPrecision(1e9, 1e6)  # units; such a point shows a ray more exactly than its last move does
most_bend = 1e-4  # of Q's largest entry, in Q d for a float32 ray: the default tolerance
cancelled = 1e-3  # of an entry's own products, so that a small column does not pass for a defect
separation_roundings = 100  # that the sums in a separation may lose, and are taken off it
faded = 0.5  # of a certificate's first strength; a true one's grows by orders of magnitude
refuting_residual = 1e-3  # a point this good, outside a certificate's ball, speaks against it,
refuting_error = 0.1  # if its objective has one right digit: far out, any residual looks small
feasible = 3  # tolerances for the feasible point of UNBOUNDED, since it is judged on the data alone
