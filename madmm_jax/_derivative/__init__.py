"""The KKT equations at a solution: their linearization, and the point at which to take it."""
