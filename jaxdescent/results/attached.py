"""What a result knows of the call that made it."""

from typing import Any, Self


class Attached:
    """Holds the call's functions and data, which a pytree, a pickle or a file cannot."""

    _source: Any = None

    def _attach(self, source: Any) -> Self:
        object.__setattr__(self, "_source", source)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_source"}
