"""All that is computed once for a problem: bounds, scaling and metrics."""
