"""The stored format: a tree of plain arrays in NumPy's `.npz`, described by JSON.

Opening a file runs no code. The zip format's checksums reveal damage.
"""

import contextlib
import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_array, is_key, is_traced, map_arrays

T = TypeVar("T")

FORMAT, VERSION = "jaxdescent", 1
TEMPORARY = ".partial"
_MANIFEST = "manifest.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)
_classes: dict[str, Any] = {}


class DamagedError(ValueError):
    """A file is not in this format, or no longer whole."""


def stored(cls: type[T]) -> type[T]:
    """Let files hold a dataclass of ours. It is stored by its name and those of its fields."""
    _classes[cls.__name__] = cls
    return cls


def write(path: Any, tree: Any) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the old one whole."""
    if is_traced(tree):
        raise TypeError("A traced result has no values to save. Save it outside jax.jit.")
    path = Path(path)
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": FORMAT, "version": VERSION, "tree": _describe(tree, "", arrays)}
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{TEMPORARY}")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: Any, like: Any = None) -> Any:
    """Return the tree in a file, in NumPy arrays. `like` lends the user's own classes."""
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            manifest = json.loads(archive.read(_MANIFEST))
            name, version = manifest["format"], manifest["version"]
            if name == FORMAT and version <= VERSION:
                return _build(manifest["tree"], archive, _nodes(like))
        except _DAMAGE as error:
            raise DamagedError(f"{path} is damaged, or jaxdescent did not write it.") from error
    raise ValueError(f"{path} has the format {name} {version}. It needs a newer jaxdescent.")


@relaxed()
def load(path: str | os.PathLike[str], like: Any = None) -> Any:
    """Open a `Result`, a `Survey` or a `Fit` that was stored with its `save`. That runs no code.

    Float64 arrays stay in NumPy unless JAX's float64 is on, so that they lose no digits.

    Args:
        path: The file.
        like: An example of x, or a pair of x and aux. Your own classes, such as a model or a named
            tuple, come back as dicts of their fields unless it shows how to rebuild them.
    """
    if Path(path).is_dir():
        raise ValueError(f"{path} is a folder. To open a checkpoint, repeat the call that made it.")

    def place(tree: Any) -> Any:
        if type(tree).__name__ in _classes and jax.tree_util.all_leaves([tree]):
            return type(tree)(**{name: place(value) for name, value in vars(tree).items()})
        if is_array(tree):
            fits = is_key(tree) or jax.dtypes.canonicalize_dtype(tree.dtype) == tree.dtype
            return jax.device_put(tree) if fits else tree
        return tree if jax.tree_util.all_leaves([tree]) else map_arrays(place, tree)

    found = read(path, like)
    if type(found).__name__ not in _classes:
        raise ValueError(f"{path} is part of a checkpoint. Repeat the call that made it.")
    return place(found)


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    """The children of one of the user's nodes, by name, and its structure."""
    pairs, treedef = jax.tree.flatten_with_path(node, lambda item: item is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, treedef


def _describe(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    def each(items: Mapping[Any, Any]) -> dict[Any, Any]:
        return {k: _describe(v, f"{name}.{k}".lstrip("."), arrays) for k, v in items.items()}

    if is_array(node):
        return _describe_array(node, name, arrays)
    if node is None or type(node) in (bool, int, float, str):
        return node
    if type(node) is complex:
        return {"complex": [node.real, node.imag]}
    if type(node) in (list, tuple):
        return {type(node).__name__: list(each(dict(enumerate(node))).values())}
    if type(node) is dict:
        return {"dict": [[_describe(k, name, arrays), v] for k, v in each(node).items()]}
    if _classes.get(type(node).__name__) is type(node):
        fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return {"class": type(node).__name__, "fields": each(fields)}
    if jax.tree_util.all_leaves([node]):
        return {"omitted": type(node).__name__}
    return {"node": type(node).__name__, "fields": each(_children(node)[0])}


def _describe_array(leaf: Any, name: str, arrays: dict[str, np.ndarray]) -> dict[str, str]:
    name = "".join(letter if letter.isalnum() or letter in "._-" else "_" for letter in name)
    entry = {"array": name if name and name not in arrays else f"{name}~{len(arrays)}"}
    if is_key(leaf):
        entry["key"], leaf = str(jax.random.key_impl(leaf)), jax.random.key_data(leaf)
    array = np.asarray(leaf)
    if array.dtype.isbuiltin == 2:  # NumPy's format does not know bfloat16 and its kin.
        entry["dtype"], array = array.dtype.name, array.view(f"u{array.itemsize}")
    arrays[entry["array"]] = array
    return entry


def _nodes(like: Any) -> dict[Any, Any]:
    """The nodes of `like`, by their class and their fields, in the order that a file has them."""
    found: dict[Any, Any] = {}

    def visit(node: Any) -> None:
        if node is not None and not jax.tree_util.all_leaves([node]):
            children = _children(node)[0]
            found.setdefault((type(node).__name__, *children), []).append(node)
            for child in children.values():
                visit(child)

    visit(like)
    return found


def _build(entry: Any, archive: zipfile.ZipFile, examples: dict[Any, Any]) -> Any:
    def build(entry: Any) -> Any:
        return _build(entry, archive, examples)

    match entry:
        case {"array": name}:
            with archive.open(f"{name}.npy") as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # The checksum is tested at the end.
            if "key" in entry:
                return jax.random.wrap_key_data(jnp.asarray(array), impl=entry["key"])
            return array.view(jnp.dtype(entry["dtype"])) if "dtype" in entry else array
        case {"complex": parts}:
            return complex(*parts)
        case {"list": items}:
            return list(map(build, items))
        case {"tuple": items}:
            return tuple(map(build, items))
        case {"dict": pairs}:
            return {build(key): build(value) for key, value in pairs}
        case {"class": name, "fields": fields}:
            return _classes[name](**{key: build(value) for key, value in fields.items()})
        case {"node": name, "fields": fields}:
            if not (alike := examples.get((name, *fields))):
                return {key: build(value) for key, value in fields.items()}
            alike.append(alike.pop(0))  # Several layers of one class take their turns.
            own, treedef = _children(alike[-1])
            return treedef.unflatten(_merged(build(fields[key]), own[key]) for key in own)
        case {"omitted": _}:
            return None
    return entry


def _merged(found: Any, example: Any) -> Any:
    """Put back what could not be stored, such as an activation."""
    if found is None:
        return example if jax.tree_util.all_leaves([example]) and not is_array(example) else None
    if type(found) in (list, tuple) and type(example) is type(found):
        return type(found)(map(_merged, found, example))
    if type(found) is dict and type(example) is dict:
        return {key: _merged(value, example.get(key)) for key, value in found.items()}
    return found
