"""The tuning of semismooth steps. It sets their count, and so holds on every device."""

from ..._tools.arrays import ByPrecision

patience = 200  # steps in which the residual must halve: each may find only one active bound
most_steps = 200  # on one subproblem, for the same reason
shift = 40  # roundings added to the Newton matrix's diagonal, whose autodiff blocks are less exact
stalled = 50  # roundings of y; a step that short ends its subproblem

# Penalties and the proximal term, in units of σ. Large penalties make Newton steps short, so all
# rows grow gently, and only the slow ones fast.
first_penalty = 10.0  # at ADMM's own σ, a round would gain no more than an ADMM step
most_penalty = ByPrecision(1e12, 1e4)  # beyond, rounding costs more digits than the growth gains
good_fall = 4  # a residual that falls by this factor in a round needs no larger penalty
common_growth = 1.5
few_steps = 3  # a subproblem that took fewer was easy, so the common growth is squared
worst_row_growth = 10
share_exponent = 0.3  # a slow row's growth is the worst's times its share of it to this power
first_damping = 1e-4  # enough to keep a flat subproblem bounded
damping_fall = 3  # in a round; the outer rate improves in proportion
least_damping = ByPrecision(1e-15, 1e-7)  # a rounding
hard_steps = 15  # after so many, one penalty for all entries of a prox is too large for some,
relief = 30  # and falls by this factor, which undoes several rounds' growth

# The tolerance of a subproblem.
first_tolerance = 1e-2  # of the start's residual, so that the first round keeps ADMM's work
tolerance_fall = 5  # in a round: faster than `good_fall`, so that it never limits the rate
least_tolerance = ByPrecision(1e-6, 1e-2)  # of tol, which is held on each entry and not in norm

# The line search.
flat_slope = 1e-4  # of the first; a nearly exact search crosses many kinks in one step
narrow_bracket = 1e-6  # of the step; it then holds a kink, at which the slope is never flat
most_trials = 60  # enough to expand over many orders and then to bisect that far
