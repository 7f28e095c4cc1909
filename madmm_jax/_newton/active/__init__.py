"""Small QPs: ADMM guesses the active set, and Newton steps solve on it."""
