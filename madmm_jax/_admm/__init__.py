"""The paper's step, and what the default adds to it: acceleration, an adaptive σ, a guard."""
