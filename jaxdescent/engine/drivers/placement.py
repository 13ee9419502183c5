"""The devices that share a batch which Python drives, in one process or in several."""

import contextlib
import dataclasses
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdescent.base import platforms
from jaxdescent.base.pytree import is_key, map_arrays, on_device
from jaxdescent.engine.backends import sizing


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices that run a batch, and where its results go.

    Attributes:
        devices: The device of each worker, in every process. A CPU is listed once for each core.
        destination: Where the results go: a mesh, a device, or None for JAX's default.
    """

    devices: tuple[Any, ...]
    destination: Any

    @classmethod
    def of(cls, mesh: Mesh | None, inputs: Any) -> "Placement":
        """The mesh, or the devices to which `inputs` are committed, or else all the local ones."""
        if mesh is not None:
            return cls(tuple(mesh.devices.flat), mesh)
        arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
        places = [array.sharding for array in arrays if array.committed]
        widest: Any = max(places, key=lambda place: place.num_devices, default=None)
        if hasattr(widest, "mesh") and widest.num_devices > 1:
            return cls.of(widest.mesh, ())
        destination = widest and min(widest.device_set, key=lambda device: device.id)
        devices = [destination] if destination else platforms.defaults()
        on_cpu = devices[0].platform == "cpu"
        return cls((devices[0],) * sizing.cores() if on_cpu else tuple(devices), destination)

    @functools.cached_property
    def processes(self) -> list[int]:
        return sorted({device.process_index for device in self.devices})

    @functools.cached_property
    def rank(self) -> int:
        """This process's place among them."""
        return self.processes.index(jax.process_index()) if self.is_multiprocess else 0

    @property
    def is_multiprocess(self) -> bool:
        return len(self.processes) > 1

    @functools.cached_property
    def local(self) -> tuple[Any, ...]:
        return tuple(d for d in self.devices if d.process_index == self.processes[self.rank])

    @property
    def here(self) -> "Placement":
        """This process's share of it."""
        return Placement(self.local, None) if self.is_multiprocess else self

    def active(self) -> contextlib.AbstractContextManager[Any]:
        """Make the settings follow these devices, if JAX's default is of another kind."""
        is_other = self.local[0].platform != platforms.device().platform
        return jax.default_device(self.local[0]) if is_other else contextlib.nullcontext()

    def owner(self, chunk: int) -> int:
        """The rank of the process that runs a chunk."""
        return self.processes.index(self.devices[chunk % len(self.devices)].process_index)

    def gather(self, mine: np.ndarray) -> np.ndarray:
        """Return each process's array along a new first axis. They must all call it."""
        if not self.is_multiprocess:
            return mine[None]
        leads = tuple(next(d for d in self.devices if d.process_index == p) for p in self.processes)
        apart, exchange = _exchange(leads)
        bits = np.frombuffer(mine.tobytes(), np.uint8)[None]
        shares = jax.make_array_from_callback((len(leads), bits.size), apart, lambda _: bits)
        return np.asarray(exchange(shares)).view(mine.dtype).reshape(len(leads), *mine.shape)

    def deliver(self, tree: Any, recurs: bool = False) -> Any:
        """Put a result's arrays at the `destination`. On a mesh, every device has all of them."""
        if not isinstance(self.destination, Mesh):
            place = functools.partial(jax.device_put, device=self.destination)
            return on_device(tree, recurs) if self.destination is None else map_arrays(place, tree)
        whole = NamedSharding(self.destination, PartitionSpec())

        def everywhere(leaf: Any) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, whole, lambda _: leaf)

        return map_arrays(everywhere, fetched(tree))

    @contextlib.contextmanager
    def deferring_ctrl_c(self, on_ctrl_c: Callable[[], None]) -> Iterator[None]:
        """Turn Ctrl-C into a call, so that it cannot interrupt an exchange or a save."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def defer(*_: Any) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)  # A second one acts at once.
            on_ctrl_c()

        signal.signal(signal.SIGINT, defer)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@functools.cache
def _exchange(leads: tuple[Any, ...]) -> tuple[NamedSharding, Callable[[Any], Any]]:
    mesh = Mesh(np.array(leads), ("process",))
    whole, apart = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), ("process",)))
    return apart, jax.jit(lambda shares: shares, out_shardings=whole)


def fetched(tree: Any) -> Any:
    """Bring the arrays that are spread over several devices to the host."""

    def fetch(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.sharding.num_devices == 1:
            return leaf
        if is_key(leaf):
            bits = fetch(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
        if leaf.is_fully_addressable or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)
