"""The programs that we compile ourselves, outside any `jit` of the user's, and XLA's options."""

import enum
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxdescent.base.modes import inherited, quick_tracing
from jaxdescent.kernel import fusion

# Leave `xla_cpu_copy_insertion_use_region_analysis` off: it miscompiles some nested loops.

# XLA hands large sums to a library that a kernel cannot call, and that is slow on the many short
# sums of a pool. This leaves it the matrix products only.
_OWN_SUMS = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Summing in blocks of 32 prevents vectorising. A kernel's sums are too short to need it.
# Making kernels of the small loops inside a kernel adds 40% to its compiling on JAX 0.12.
_FEWER_PASSES = ("xla_disable_hlo_passes", "tree_reduction_rewriter,small-while-loop-hoisting")
# Making one of the loop over blocks can double the compiling of a long objective.
_NO_KERNELS = ("xla_disable_hlo_passes", "small-while-loop-hoisting")
# The older code generator, which JAX 0.10 still has, compiles a long objective far sooner.
_QUICK_CODE = ("xla_cpu_use_fusion_emitters", False)


class Effort(enum.IntEnum):
    """LLVM's level of optimisation, by how much the code will run."""

    LEAST = 0  # Half the compiling of `SOME`, and three times its running.
    SOME = 1  # Five sixths of the compiling of `FULL`, and up to a third more running.
    FULL = 3


def options(
    platform: str,
    native: bool = False,
    effort: Effort = Effort.SOME,
    loops: bool = True,
    long_sums: bool = False,
) -> dict[str, Any]:
    """`native` is for a kernel. `loops` says that there may be some which XLA should make one.

    `long_sums` are left to XLA's library, which is up to 2.4 times as fast on them.
    """
    if platform != "cpu":
        return {}
    sums = [_OWN_SUMS] * (native or not long_sums)
    known = filter(_is_known, (*sums, _WIDE_VECTORS if native else _QUICK_CODE))
    passes = [_FEWER_PASSES] if native else [] if loops else [_NO_KERNELS]
    return dict([*known, *passes]) | {"xla_backend_optimization_level": effort.value}


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this version of XLA accepts it."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Compiled:
    """A function that is compiled when it is first needed, or ahead of that on another thread.

    Args:
        forms: Its `jax.jit` forms. If XLA refuses one as a kernel, the next serves.
        args: The shapes of its arguments. None leaves the compiling to each call.
    """

    def __init__(self, forms: list[Any], args: Any) -> None:
        self._forms, self._args, self._lock = forms, args, threading.RLock()
        self._future: Future[Any] | None = None
        self._code: Callable[..., Any] | None = forms[-1] if args is None else None

    def begin(self) -> "Compiled":
        """Trace it here, and leave XLA to compile it while Python goes on."""
        with self._lock:
            while self._code is None and self._future is None:
                try:
                    with quick_tracing():
                        lowered = self._forms[0].lower(*self._args)
                except fusion.REFUSALS as refusal:
                    self._drop(refusal)
                    continue
                thread = ThreadPoolExecutor(1, "jaxdescent-compiler")
                self._future = thread.submit(inherited(lowered.compile))
                thread.shutdown(wait=False)
        return self

    def ready(self) -> Callable[..., Any]:
        with self._lock:
            while self._code is None:
                future: Any = self.begin()._future
                try:
                    self._code, self._forms = future.result(), []
                except fusion.REFUSALS as refusal:
                    self._drop(refusal)
        return self._code

    def _drop(self, refusal: Exception) -> None:
        if len(self._forms) == 1:
            raise refusal
        self._forms, self._future = self._forms[1:], None

    def __call__(self, *args: Any) -> Any:
        return (self._code or self.ready())(*args)
