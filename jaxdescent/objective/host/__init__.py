"""Functions that JAX cannot trace. They run on the host."""
