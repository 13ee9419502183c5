"""How much of the host's memory this process may use, and the refusal of what needs more."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

_CGROUPS, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self")


def available() -> float:
    """The least of the machine's bytes, its cgroups' limits, and what its rlimits leave."""
    limits = [_installed(), _of_cgroups()]
    if sys.platform != "win32":
        import resource

        # The fields of /proc/self/statm that count against each.
        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                pages = _text(_OWN / "statm").split()
                limits.append(most - int(pages[field] if pages else 0) * resource.getpagesize())
    return max(min(limits), 0)


def require(needed: float, what: str, remedy: str, limit: float | None = None) -> None:
    """Raise a `MemoryError` if `what` needs more bytes than the `limit`, or than are available."""
    if needed > (limit := available() if limit is None else limit):
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB, but {limit / 1e9:,.1f} GB are "
            f"available. {remedy}"
        )


def require_starts(count: int, each: float) -> None:
    """`each` is the bytes that a start takes, with its data and its result."""
    remedy = "Use fewer, or solve them in several calls and keep only what you need of each."
    require(count * each, f"{count:,} starts and their results", remedy)


@functools.cache
def _installed() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@functools.cache
def _of_cgroups() -> float:
    """A batch scheduler may set the limit on any group above the process's own."""
    files = [_CGROUPS / "memory.max", _CGROUPS / "memory/memory.limit_in_bytes"]
    for line in _text(_OWN / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            root, own = files[bool(controllers)], Path(path.lstrip("/"))
            files += [root.parent / group / root.name for group in (own, *own.parents)]
    return min((int(text) for text in map(_text, files) if text.isdigit()), default=math.inf)


def _text(file: Path) -> str:
    with contextlib.suppress(OSError):
        return file.read_text().strip()
    return ""
