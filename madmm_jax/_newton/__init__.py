"""Newton-type methods, which finish what ADMM is slow on, and the system that they share."""
