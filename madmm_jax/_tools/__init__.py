"""General JAX helpers. Nothing here knows about optimization."""
