"""A cache of bounded size, for compiled code."""

import collections
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class LRUCache:
    """The `size` entries used last. `release` is called on each that is dropped."""

    def __init__(self, size: int, release: Callable[[Any], None] = lambda _: None) -> None:
        self.size, self._release = size, release
        self._entries: collections.OrderedDict[Any, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Any, build: Callable[[], T]) -> T:
        with self._lock:
            found = self._entries.pop(key, self)
            if found is not self:  # Under the new key, which JAX's own caches match by identity.
                self._entries[key] = found
                return found
        made = build()
        with self._lock:
            made = self._entries.setdefault(key, made)
            while len(self._entries) > self.size:
                self._release(self._entries.popitem(last=False)[1])
        return made

    def clear(self) -> None:
        with self._lock:
            while self._entries:
                self._release(self._entries.popitem()[1])
