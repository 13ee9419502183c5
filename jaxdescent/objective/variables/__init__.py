"""The variables as one flat vector, their bounds, and the other arguments of the objective."""
