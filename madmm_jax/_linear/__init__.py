"""Solvers for the linear systems that metrics, Newton steps and derivatives share."""
