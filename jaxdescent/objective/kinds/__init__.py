"""The kinds of problem beyond a scalar function: sums of squares, and constraints."""
