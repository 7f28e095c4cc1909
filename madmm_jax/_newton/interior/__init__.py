"""Interior steps for piecewise linear p and q, and any smooth phi."""
