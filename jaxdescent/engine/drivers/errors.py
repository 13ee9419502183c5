"""What a compiled call can raise: the objective's own error, Ctrl-C, or a lack of memory."""

import contextlib
import logging
import re
from collections.abc import Iterator

import jax

from jaxdescent.objective.host import failures
from jaxdescent.objective.program import Program

# What reaches us of an error in a callback. JAX's fast dispatch turns it into a ValueError.
RAISED = (jax.errors.JaxRuntimeError, ValueError)


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)


def out_of_memory() -> MemoryError:
    return MemoryError(
        "The device ran out of memory with one run at a time. Make the objective smaller: sum over "
        "the data in blocks with jax.lax.map and jax.checkpoint, or use float32. On a CPU, "
        "max_lanes=1 keeps to one core."
    )


def is_ctrl_c(error: Exception) -> bool:
    """XLA passes on only the text of what a callback has raised."""
    return re.search(r"^KeyboardInterrupt\b", str(error), re.MULTILINE) is not None


def require_recoverable(error: Exception, program: Program) -> None:
    """Raise it again unless it is a lack of memory or may be the objective's own."""
    if is_ctrl_c(error):
        raise KeyboardInterrupt from None
    if not (program.calls_back or is_out_of_memory(error)):
        raise error


@contextlib.contextmanager
def translated() -> Iterator[None]:
    """Raise Ctrl-C and a lack of memory as themselves, and mute JAX's log of a callback's error."""
    logger, refuse = logging.getLogger("jax._src.callback"), lambda record: False
    logger.addFilter(refuse)
    try:
        yield
    except RAISED as error:
        if is_ctrl_c(error):
            raise KeyboardInterrupt from None
        if is_out_of_memory(error):
            raise out_of_memory() from error
        if (own := failures.original(error)) is not error:
            raise own from own.__cause__
        raise
    finally:
        logger.removeFilter(refuse)
