"""The tuning of interior steps. It sets their count, and so holds on every device."""

from ..._tools.arrays import ByPrecision

patience = 60  # steps in which the residual must halve; an infeasible start may take dozens
to_the_boundary = 0.995  # of the way; a slack that came nearer would block the later steps
credible_predictor = 0.1  # a step length; the second-order term of a shorter one misleads
most_halvings = 40  # of a step that leaves phi's domain or its model; what is left is rounding
unfinished_share = 10  # μ stays above phi's predicted fall over this, lest y stick to wrong bounds

# The start.
least_room = 1e-3  # of a unit: the distance from the bounds, if the point itself has no size
inside = 1e-2  # of that distance; y itself moves no further, to keep ADMM's work and phi's domain

# The polish.
settling = 0.5  # of a step's changes of the set; if the next makes more, they mostly wander
spare_changes = 1  # beside those, which also leaves a settled set two steps to gain its digits

# Regularization, in units of σ. It starts where any factorization is stable, and may fall to about
# a rounding, where it no longer slows the steps.
first_dual = ByPrecision(1e-6, 1e-2)
least_dual = ByPrecision(1e-16, 1e-6)
first_primal = ByPrecision(1e-10, 1e-5)
least_primal = ByPrecision(1e-15, 1e-7)
widened_primal = (1e-6, 1e-9)  # those two for float32 data, whose rounding tilts a flat direction
least_rounded_dual = 1e-9  # below it, rows that differ only by float32's rounding would act
change = 10  # in one step, about as fast as μ falls
dual_growth_after_breakdown = 100  # two steps' fall is undone
primal_growth_after_breakdown = 1e3  # more, since it slows the steps less
shift = 1  # roundings of the Newton matrix's diagonal that are added to it, to keep it definite
explained_part = 10  # the dual one falls if it causes a tenth of the primal residual or more
roundings = 10  # that a row's sum may lose; so small a residual asks for no change
