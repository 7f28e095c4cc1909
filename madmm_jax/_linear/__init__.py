"""Solvers for the positive definite systems that metrics, Newton steps and derivatives share."""
