"""What one start does: its state, the tick that advances it, and the interface of a method."""
