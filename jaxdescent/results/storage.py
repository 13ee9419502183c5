"""The stored format: a tree of plain arrays in NumPy's `.npz`, described by JSON.

Opening a file runs no code. The zip format's checksums reveal damage.
"""

import contextlib
import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import on_device_exactly
from jaxdescent.results import manifest

T = TypeVar("T")

FORMAT, VERSION = "jaxdescent", 1
TEMPORARY = ".partial"
_MANIFEST = "manifest.json"
_PIECE = 2**20  # Bytes that are read at once.
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


class DamagedError(ValueError):
    """A file is not in this format, or no longer whole."""


def stored(cls: type[T]) -> type[T]:
    """Let files hold a dataclass of ours. It is stored by its name and those of its fields."""
    manifest.classes[cls.__name__] = cls
    return cls


def write(path: Any, tree: Any, can_be_redone: bool = False) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the old one whole.

    It waits for the disk unless the file is new, and `can_be_redone` after a power cut.
    """
    path = Path(path)
    arrays: dict[str, np.ndarray] = {}
    contents = {"format": FORMAT, "version": VERSION, "tree": manifest.describe(tree, "", arrays)}
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{TEMPORARY}")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_MANIFEST, json.dumps(contents))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            if path.exists() or not can_be_redone:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: Any, like: Any = None, place: Callable[[Any], Any] = np.asarray) -> Any:
    """Return the tree in a file. `like` and `place` are as in `manifest.Builder`."""
    damaged = DamagedError(f"{path} is damaged, or jaxdescent did not write it.")
    with open(path, "rb") as file:
        try:
            members = _members(file)
            contents = json.loads(members.pop(_MANIFEST).tobytes())
            name, version = contents["format"], contents["version"]
            if name == FORMAT and version <= VERSION:
                arrays = {k.removesuffix(".npy"): _array(members.pop(k)) for k in list(members)}
                return manifest.Builder(arrays, like, place).build(contents["tree"])
        except MemoryError:
            raise
        except Exception as error:  # The parsers have no one class for bad input.
            raise damaged from error
    raise ValueError(f"{path} has the format {name} {version}. It needs a newer jaxdescent.")


def _members(file: Any) -> dict[str, np.ndarray]:
    """The bytes of each, with its checksum tested. Together they are no larger than the file."""
    archive, members = zipfile.ZipFile(file), {}
    if sum(info.file_size for info in archive.infolist()) > os.fstat(file.fileno()).st_size:
        raise ValueError("Its members claim more bytes than it has.")
    for info in archive.infolist():
        bits = members[info.filename] = np.empty(info.file_size, np.uint8)
        with archive.open(info) as member:
            for k in range(0, bits.size, _PIECE):
                bits[k : k + _PIECE] = np.frombuffer(member.read(_PIECE), np.uint8)
            member.read(1)  # The checksum is tested at the end.
    return members


def _array(bits: np.ndarray) -> np.ndarray:
    """A view of the array in a `.npy` member. NumPy's own reader would trust the header's size."""
    head = io.BytesIO(bits[: 2**14].tobytes())
    shape, by_columns, dtype = _HEADERS[np.lib.format.read_magic(head)](head)
    if dtype.hasobject or math.prod(shape) * dtype.itemsize != bits.size - head.tell():
        raise ValueError("An array's header does not match its data.")
    return np.ndarray(shape, dtype, bits[head.tell() :], order="F" if by_columns else "C")


@relaxed()
def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Open a `Result`, a `Survey` or a `Fit` that was stored with its `save`. That runs no code.

    Float64 arrays stay in NumPy unless JAX's float64 is on, so that they lose no digits.

    Args:
        path: The file.
        like: An example of x, or a pair of x and aux. Your own classes, such as a model or a named
            tuple, come back as dicts of their fields unless it shows how to rebuild them. It
            also supplies the keys of a dict that are neither data nor members of an enum.

    Examples:
        >>> import jaxdescent as jd
        >>> jd.minimize(lambda x: (x - 2) ** 2, 0.0).save("result.npz")
        >>> round(float(jd.load("result.npz").x), 3)
        2.0
    """
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder. To open a checkpoint, repeat the call that made it.")
    found = read(path, like, on_device_exactly)
    if type(found).__name__ not in manifest.classes:
        raise ValueError(f"{path} is part of a checkpoint. Repeat the call that made it.")
    return found
