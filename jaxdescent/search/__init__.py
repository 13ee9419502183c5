"""Calls that cover a box with starts, and the surveys of minima that they return."""
