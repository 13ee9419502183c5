"""Fitting curves, and the uncertainty of any fit: covariances and profiles."""
