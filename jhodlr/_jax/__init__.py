"""All that exists only because of JAX or XLA. The rest of the package is mathematics."""
