"""One large problem at a time, beside SciPy and optax."""
