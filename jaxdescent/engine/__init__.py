"""Where and when lanes run: the back ends, the drivers that run them, and checkpoints."""
