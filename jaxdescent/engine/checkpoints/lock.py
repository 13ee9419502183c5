"""One live run to a checkpoint, and no lock that outlasts a killed one."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

# Where there is no `flock`, the holder renews a lease, which lapses after so long without that.
_LEASE_SECONDS = 6.0


@contextlib.contextmanager
def held(folder: Path, rank: int) -> Iterator[None]:
    lock: filelock.BaseFileLock = filelock.FileLock(folder / f"lock-{rank}", fallback_to_soft=False)
    try:
        if isinstance(lock, filelock.SoftFileLock) or not _acquired(lock):
            lock = filelock.SoftFileLease(folder / f"lease-{rank}", lease_duration=_LEASE_SECONDS)
            lock.acquire(timeout=1.5 * _LEASE_SECONDS)
    except filelock.Timeout:
        raise ValueError(
            f"Another run is using the checkpoint {folder}. Wait for it, or choose another path."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _acquired(lock: filelock.BaseFileLock) -> bool:
    """False if the file system has no locks. Each kind says so with another error number."""
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise
    except (OSError, NotImplementedError):
        return False
    return True
