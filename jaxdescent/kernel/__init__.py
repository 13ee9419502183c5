"""A compiler from jaxpr to jaxpr, whose output XLA turns into one native CPU function.

It knows nothing of optimisation.
"""
