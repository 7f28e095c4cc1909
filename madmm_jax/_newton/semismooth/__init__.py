"""Semismooth Newton steps, for any prox that JAX can differentiate."""
