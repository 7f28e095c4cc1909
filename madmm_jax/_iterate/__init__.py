"""The iteration: the step, its accelerations, the checks, and the loop that drives them."""
