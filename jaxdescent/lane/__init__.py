"""What one start does: its phases, the points that they ask for, and a method's interface."""
