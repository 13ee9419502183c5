import gc
import signal

import jax
import pytest
import scipy.linalg  # noqa: F401  It loads the BLAS that jaxlib calls.
import threadpoolctl

from tests.precisions import working_in

# The library leaves JAX's settings alone, so the tests choose: float64 is available, and float32
# is asked for through the dtype of the start or with `working_in`.
jax.config.update("jax_enable_x64", True)
# A shell makes its background jobs ignore Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
threadpoolctl.threadpool_limits(1, "blas")  # Its threads would spin against the other workers.
gc.set_threshold(50_000, 20, 100)  # Tracing makes so many objects that full collections add up.


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run the test once in float32 and once in float64."""
    with working_in(request.param):
        yield jax.numpy.dtype(request.param)


@pytest.fixture
def float32():
    """Run the test in float32 alone, the harder of the two."""
    with working_in("float32"):
        yield


@pytest.fixture
def default_settings():
    """As a user has them: JAX's float64 is off, and the data choose the precision of a call."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def nnx():
    """It uses JAX's internals, so it can fail to import on a JAX newer than flax."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
