"""The entry points. They are thin: none holds a solver of its own."""
