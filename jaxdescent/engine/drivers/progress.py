"""The progress bar of long interactive calls."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_DELAY_SECONDS = 2.0


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def bar(progress: bool | None, total: int | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the count so far.

    With `progress=None` the bar appears in a terminal or a notebook, once a call has run for two
    seconds.
    """
    wanted = _interactive() if progress is None else progress
    shown: Any = None
    due = time.monotonic() + (0 if progress else _DELAY_SECONDS)

    def update(count: int) -> None:
        nonlocal shown
        if shown is None and wanted and time.monotonic() >= due:
            with warnings.catch_warnings():  # Without ipywidgets it warns, and then draws text.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            shown = tqdm(total=total, initial=count, unit=unit, leave=bool(progress))
        if shown is not None:
            shown.update(count - shown.n)

    try:
        yield update
    finally:
        if shown is not None:
            shown.close()
