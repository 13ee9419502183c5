"""Which engine an objective gets on a CPU."""

import jax

from jaxdescent.base.jaxprs import equations
from jaxdescent.engine.backends import tuning
from jaxdescent.kernel.lowering import largest_operation, work_of
from jaxdescent.objective.program import Program

# Past this many numbers in one operation, launches cost little and XLA's libraries are faster.
_MAX_OPERATION = 2**13
# So many multiplications in a matrix product cost about as much as a few exponentials.
_PRODUCTS_RULE = 32
_FEW = 16


def suits(program: Program) -> bool:
    """Whether the objective would gain from being run as one kernel, and the default device can."""
    if not tuning.of(jax.default_backend()).kernel or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return False

    def small() -> bool:
        return not program.is_long and largest_operation(program.jaxpr) <= _MAX_OPERATION

    return program.cached(suits, small)


def takes_turns(program: Program, count: int) -> bool:
    """Whether a CPU core should take `count` runs one at a time, though not in a kernel.

    A pool shares the cost of launching each operation, and makes matrix products out of products
    with a vector. With few runs, or with other operations that are large anyway, it gains nothing.
    """
    if program.factorisations:
        return True
    terms = [0], [0]
    for equation in equations(program.jaxpr):
        is_product = equation.primitive.name == "dot_general"
        terms[is_product].append(work_of(equation))
    other, product = map(max, terms)
    if product > max(_MAX_OPERATION, _PRODUCTS_RULE * other):
        return False
    return (count <= _FEW and tuning.of("cpu").kernel) or max(other, product) > _MAX_OPERATION
