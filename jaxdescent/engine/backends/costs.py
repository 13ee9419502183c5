"""What the trace of an objective tells of how it is best evaluated."""

from jaxdescent.base.jaxprs import equations
from jaxdescent.kernel.lowering import work_of
from jaxdescent.objective.program import MAX_OPERATION, Program

# So many multiplications in a matrix product cost about as much as a few exponentials.
_PRODUCTS_RULE = 32
_SHORT_SUM = 32  # Terms. XLA's own code stores those of a longer sum before it adds them.


def gains_from_vmap(program: Program, are_few: bool) -> bool:
    """Whether a CPU core should evaluate several runs at once.

    `vmap` shares the cost of launching each operation, and makes matrix products out of products
    with a vector. With few runs, or with other operations that are large anyway, it gains nothing.
    In an adaptive loop every lane would wait for the slowest.
    """
    if program.factorises or program.is_on_host or program.has_adaptive_loops:
        return False
    product = other = 0
    for equation in equations(program.jaxpr):
        if equation.primitive.name == "dot_general":
            product = max(product, work_of(equation))
        else:
            other = max(other, work_of(equation))
    if product > max(MAX_OPERATION, _PRODUCTS_RULE * other):
        return True
    return not are_few and max(other, product) <= MAX_OPERATION


def has_long_sums(program: Program) -> bool:
    """Whether the objective has large sums, all of many terms."""
    terms = [
        work_of(e) // e.outvars[0].aval.size
        for e in equations(program.jaxpr)
        if e.primitive.name == "reduce_sum" and work_of(e) > MAX_OPERATION
    ]
    return min(terms, default=0) > _SHORT_SUM
