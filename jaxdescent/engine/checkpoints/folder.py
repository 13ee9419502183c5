"""A folder in which one call saves its work, in parts that are each whole or absent."""

import contextlib
import dataclasses
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxdescent.base import precision
from jaxdescent.engine.checkpoints import identity, lock
from jaxdescent.engine.drivers.placement import Placement
from jaxdescent.results import storage

_SECONDS = 2.0  # Between two saves of work in progress,
_SHARE = 1 / 60  # or longer, so that saving takes at most this share of a worker's time.
_OURS = re.compile(r"(call|chunk|search|round)[\w-]*\.npz(\.\w+\.partial)?|\.?(lock|lease)-\d.*")
_SYSTEM = re.compile(r"\.(nfs\w+|DS_Store|ipynb_checkpoints)")


@dataclasses.dataclass
class Checkpoint:
    """An open checkpoint. Every part holds the `call`, so no one file is needed by the others.

    Attributes:
        prefix: Begins the name of each part.
        quiet_until: Before this time, only work that is cut short need be saved.
        written: The names of the parts that this call has saved, in any of its steps.
    """

    folder: Path
    call: dict[str, Any]
    prefix: str = ""
    quiet_until: float = 0.0
    written: list[str] = dataclasses.field(default_factory=list)
    interval: float = _SECONDS

    def read(self, name: str) -> Any:
        """Return a part, or None if it is missing or damaged."""
        found = read_file(self.folder / f"{self.prefix}{name}.npz")
        return found["part"] if found and identity.same(found["call"], self.call) else None

    def names(self, pattern: str) -> list[str]:
        files = sorted(self.folder.glob(f"{self.prefix}{pattern}.npz"))
        return [file.stem.removeprefix(self.prefix) for file in files]

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.quiet_until

    def write(self, name: str, part: Any) -> None:
        began = time.monotonic()
        try:
            whole = {"call": self.call, "part": part}
            storage.write(self.folder / f"{self.prefix}{name}.npz", whole, can_be_redone=True)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not save to the checkpoint {self.folder}: {error.strerror}. What was saved "
                "before is whole. Make room, and repeat the call to go on from there",
            ) from error
        self.written.append(name)
        self.interval = max(_SECONDS, (time.monotonic() - began) / _SHARE)

    def within(self, name: str, if_long: bool = False) -> "Checkpoint":
        """Return the checkpoint of one step of the call, which may save only `if_long`."""
        quiet_until = time.monotonic() + _SECONDS if if_long else self.quiet_until
        return dataclasses.replace(self, prefix=f"{self.prefix}{name}-", quiet_until=quiet_until)

    @property
    def has_advanced(self) -> bool:
        """Whether this call has saved runs of its own, and not only read those of an earlier."""
        return any(name.startswith("chunk") for name in self.written)

    def discard(self, pattern: str) -> None:
        for file in list(self.folder.glob(pattern)) if os.access(self.folder, os.W_OK) else ():
            file.unlink(missing_ok=True)


@contextlib.contextmanager
def opened(
    path: Any, placement: Placement, describe: Callable[[], dict[str, Any]] | None
) -> Iterator[Checkpoint | None]:
    """Hold the checkpoint at `path` for this process. If it is refused, nothing is changed.

    With nothing to `describe`, it is one that this call has held in an earlier stage.
    """
    if path is None or isinstance(path, Checkpoint):
        yield path
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {path!r:.60}.")
    folder, call = Path(path).expanduser(), describe and describe()
    saved = _saved_call(folder, call)
    if saved and not os.access(folder, os.W_OK):  # It cannot be locked, and need not be.
        yield Checkpoint(folder, saved)
        return
    folder.mkdir(parents=True, exist_ok=True)
    with lock.held(folder, placement.rank):
        saved = saved or _saved_call(folder, call)  # Another run may have written here meanwhile.
        if not (saved or call):  # It has been deleted meanwhile.
            yield None
            return
        store = Checkpoint(folder, saved or identity.completed(call or {}))
        if not saved:
            store.write(f"call-{placement.rank}", None)
        if not placement.is_multiprocess:  # Else another process may be writing one.
            store.discard(f"*{storage.TEMPORARY}")
        yield store


def _saved_call(folder: Path, call: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return the call that wrote in `folder`, if any did. It must be `call`."""
    if not folder.exists():
        return None
    names = sorted(file.name for file in folder.iterdir()) if folder.is_dir() else [folder.name]
    foreign = [name for name in names if not (_OURS.fullmatch(name) or _SYSTEM.fullmatch(name))]
    if foreign or not folder.is_dir():
        raise ValueError(
            f"{folder} is not a checkpoint: it {'holds' if folder.is_dir() else 'is the file'} "
            f"{(foreign or names)[0]}. Give a path that is new, or an empty folder."
        )
    found = (read_file(folder / name) for name in names if name.endswith(".npz"))
    saved = next((part["call"] for part in found if part), None)
    if saved and call and (changes := identity.differences(saved, call)):
        if "the precision" in changes and identity.is_of_first_release(
            saved
        ):  # Its default was float32.
            precision.reconsider("an earlier release began this checkpoint in that")
        raise foreign_call(folder, changes)
    return saved


def foreign_call(folder: Path, changes: list[str]) -> ValueError:
    return ValueError(
        f"The checkpoint {folder} belongs to another call, which differs in: "
        f"{', '.join(changes)}. Repeat that call exactly, or choose another path."
    )


def read_file(file: Path) -> Any:
    try:
        found = storage.read(file)
    except (FileNotFoundError, storage.DamagedError):
        return None
    return found if isinstance(found, dict) else None
