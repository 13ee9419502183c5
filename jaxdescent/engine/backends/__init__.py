"""The loops that join `ask`, `evaluate` and `tell` for many lanes, and the choice among them."""
