"""The user's problem as a program on a flat vector: its trace, derivatives, args and bounds."""
