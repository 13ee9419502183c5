"""Least squares beside SciPy and optimistix: many small fits, and hard single ones."""
