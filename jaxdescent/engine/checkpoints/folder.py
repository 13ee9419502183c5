"""A folder in which one call saves its work, in parts that are each whole or absent."""

import contextlib
import dataclasses
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxdescent.engine.checkpoints import identity
from jaxdescent.engine.drivers.team import Team
from jaxdescent.results import storage

_SECONDS = 2.0  # Between two saves of work in progress,
_SHARE = 1 / 60  # or longer, so that saving takes at most this share of a worker's time.
_OURS = re.compile(r"(call|chunk|search|round)[\w-]*\.npz(\.\w+\.partial)?|lock-\d+")
_SYSTEM = re.compile(r"\.(nfs\w+|DS_Store|ipynb_checkpoints)")


@dataclasses.dataclass
class Checkpoint:
    """An open checkpoint. Every part holds the `call`, so no one file is needed by the others.

    Attributes:
        prefix: Begins the name of each part.
        quiet_until: Nothing is written before this time.
    """

    folder: Path
    call: dict[str, Any]
    prefix: str = ""
    quiet_until: float = 0.0
    interval: float = _SECONDS

    def read(self, name: str) -> Any:
        """Return a part, or None if it is missing or damaged."""
        found = _read(self.folder / f"{self.prefix}{name}.npz")
        return found["part"] if found and identity.same(found["call"], self.call) else None

    def write(self, name: str, part: Any) -> None:
        if (began := time.monotonic()) < self.quiet_until:
            return
        try:
            storage.write(
                self.folder / f"{self.prefix}{name}.npz", {"call": self.call, "part": part}
            )
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not save to the checkpoint {self.folder}: {error.strerror}. What was saved "
                "before is whole. Make room, and repeat the call to go on from there",
            ) from error
        self.interval = max(_SECONDS, (time.monotonic() - began) / _SHARE)

    def within(self, name: str) -> "Checkpoint":
        """Return the checkpoint of one step of the call, which saves only if that step is long."""
        return Checkpoint(self.folder, self.call, f"{name}-", time.monotonic() + _SECONDS)

    def discard(self, pattern: str) -> None:
        for file in list(self.folder.glob(pattern)):
            file.unlink(missing_ok=True)


@contextlib.contextmanager
def opened(
    path: Any, team: Team, describe: Callable[[], dict[str, Any]]
) -> Iterator[Checkpoint | None]:
    """Hold the checkpoint at `path` for this process. If it is refused, nothing is changed."""
    if path is None or isinstance(path, Checkpoint):
        yield path
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {path!r:.60}.")
    folder, call = Path(path).expanduser(), describe()
    saved = _saved_call(folder, call)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / f"lock-{team.rank}")  # A process that dies frees it.
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another run is using the checkpoint {folder}. Wait for it, or choose another path."
        ) from None
    try:
        saved = saved or _saved_call(folder, call)  # A run may have come and gone meanwhile.
        store = Checkpoint(folder, saved or identity.completed(call))
        if not saved:
            store.write(f"call-{team.rank}", None)
        if not team.is_spread:  # Else another process may be writing one.
            store.discard(f"*{storage.TEMPORARY}")
        yield store
    finally:
        lock.release()


def _saved_call(folder: Path, call: dict[str, Any]) -> dict[str, Any] | None:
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
    found = (_read(folder / name) for name in names if name.endswith(".npz"))
    saved = next((part["call"] for part in found if part), None)
    if saved and (changes := identity.differences(saved, call)):
        raise ValueError(
            f"The checkpoint {folder} belongs to another call, which differs in: "
            f"{', '.join(changes)}. Repeat that call exactly, or choose another path."
        )
    return saved


def _read(file: Path) -> Any:
    try:
        found = storage.read(file)
    except (FileNotFoundError, storage.DamagedError):
        return None
    return found if isinstance(found, dict) else None
