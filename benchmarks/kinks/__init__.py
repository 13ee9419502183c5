"""Objectives with kinks, against linear programmes and published minima."""
