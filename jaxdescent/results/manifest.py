"""A pytree as a JSON description and named arrays, and back. docs/scaling.md lists the nodes."""

import collections
import dataclasses
import enum
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.pytree import is_array, is_key, is_traced
from jaxdescent.results import labels

#: Our own classes that a file may hold, by name.
classes: dict[str, Any] = {}
_PLAIN = (bool, int, float, str)


def describe(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return the description of `node`, and add its arrays to `arrays`."""

    def each(items: Mapping[Any, Any]) -> dict[Any, Any]:
        return {k: describe(v, f"{name}.{k}".lstrip("."), arrays) for k, v in items.items()}

    if isinstance(node, enum.Enum):
        value = node.value if type(node.value) in _PLAIN else None
        return {"omitted": type(node).__name__, "enum": [_home(type(node)), node.name, value]}
    if is_array(node):
        return _describe_array(node, name, arrays)
    if node is None or type(node) in _PLAIN:
        return node
    if type(node) is complex:
        return {"complex": [node.real, node.imag]}
    if type(node) is bytes:
        return {"omitted": "bytes", "bytes": node.hex()}
    if type(node) in (list, tuple):
        return {type(node).__name__: list(each(dict(enumerate(node))).values())}
    if type(node) in (dict, collections.OrderedDict, collections.defaultdict):
        pairs = [[_describe_key(k, name, arrays), v] for k, v in each(node).items()]
        return {"dict": pairs} | ({} if type(node) is dict else {"kind": type(node).__name__})
    if classes.get(type(node).__name__) is type(node):
        fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return {"class": type(node).__name__, "fields": each(fields)}
    if parts := labels.describe(node):
        return {"omitted": type(node).__name__, "label": describe(parts, name, arrays)}
    if jax.tree_util.all_leaves([node]):
        return {"omitted": type(node).__name__}
    return {"node": type(node).__name__, "fields": each(_children(node)[0])}


def _describe_key(key: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """A key that is not data is known by its `repr`."""
    if isinstance(key, tuple):
        return {"tuple": [_describe_key(item, name, arrays) for item in key]}
    if (
        key is None
        or isinstance(key, enum.Enum | np.generic)
        or type(key) in (*_PLAIN, complex, bytes)
    ):
        return describe(key, name, arrays)
    return {"omitted": type(key).__name__, "repr": repr(key)}


def _describe_array(leaf: Any, path: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    if is_traced(leaf):
        raise TypeError("A traced result has no values to save. Save it outside jax.jit.")
    name = "".join(c if (c.isascii() and c.isalnum()) or c in "._-" else "_" for c in path[:200])
    entry: dict[str, Any] = {
        "array": name if name and name not in arrays else f"{name}~{len(arrays)}"
    }
    if is_key(leaf):
        entry["key"], leaf = str(jax.random.key_impl(leaf)), jax.random.key_data(leaf)
    array = np.asarray(leaf)
    if array.dtype.hasobject:
        raise TypeError(f"{path} is an array of Python objects, which a file cannot hold.")
    if array.dtype.isbuiltin == 2:  # NumPy's format does not know bfloat16 and its kin.
        entry["dtype"], array = array.dtype.name, array.view(f"u{array.itemsize}")
    if isinstance(leaf, np.str_ | np.bytes_ | np.datetime64 | np.timedelta64):
        entry["scalar"] = True
    arrays[entry["array"]] = array
    return entry


def _home(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    """The children of one of the user's nodes, by name, and its structure."""
    pairs, treedef = jax.tree.flatten_with_path(node, lambda item: item is not node)
    children: dict[str, Any] = {}
    for path, child in pairs:
        name = jax.tree_util.keystr(path, simple=True)
        children[f"{name}~{len(children)}" if name in children else name] = child
    return children, treedef


class Builder:
    """The inverse of `describe`.

    Args:
        arrays: By name. Each is taken out as it is used, so a name cannot serve twice.
        like: Supplies the user's own classes and keys.
        place: Is applied to each array that is a leaf.
    """

    def __init__(self, arrays: dict[str, Any], like: Any, place: Callable[[Any], Any]) -> None:
        self._arrays, self._place = arrays, place
        self._nodes: dict[Any, list[Any]] = {}  # By class and fields, in the order of a file.
        self._keys: dict[str, Any] = {}
        self._learn(like)

    def _learn(self, node: Any) -> None:
        if isinstance(node, dict):
            for key in node:
                self._keys |= {repr(k): k for k in (key if isinstance(key, tuple) else [key])}
        if type(node) is dict:  # Its keys may have no order, which JAX needs.
            children = node
        elif node is None or jax.tree_util.all_leaves([node]):
            return
        else:
            children = _children(node)[0]
            self._nodes.setdefault((type(node).__name__, *children), []).append(node)
        for child in children.values():
            self._learn(child)

    def build(self, entry: Any) -> Any:
        match entry:
            case {"array": name}:
                array = self._array(name, entry)
                if "key" in entry:
                    return jax.random.wrap_key_data(jnp.asarray(array), impl=entry["key"])
                return array[()] if "scalar" in entry else self._place(array)
            case {"complex": parts}:
                return complex(*parts)
            case {"bytes": digits}:
                return bytes.fromhex(digits)
            case {"enum": [home, name, value]}:
                return _member(home, name, value)
            case {"label": parts}:
                return labels.build(*self.build(parts))
            case {"list": items}:
                return list(map(self.build, items))
            case {"tuple": items}:
                return tuple(map(self.build, items))
            case {"dict": pairs}:
                return self._dict(pairs, entry.get("kind"))
            case {"class": name, "fields": fields}:
                return classes[name](**{key: self.build(value) for key, value in fields.items()})
            case {"node": name, "fields": fields}:
                return self._node(name, fields)
            case {"omitted": _}:
                return None
        return entry

    def _array(self, name: str, entry: Any) -> np.ndarray:
        array = self._arrays.pop(name)
        return array.view(jnp.dtype(entry["dtype"])) if "dtype" in entry else array

    def _dict(self, pairs: list[Any], kind: str | None) -> dict[Any, Any]:
        found: dict[Any, Any] = collections.OrderedDict() if kind == "OrderedDict" else {}
        for entry, value in pairs:
            key = self._key(entry)
            found[f"{key}~{len(found)}" if key in found else key] = self.build(value)
        return collections.defaultdict(None, found) if kind == "defaultdict" else found

    def _key(self, entry: Any) -> Any:
        match entry:
            case {"array": name}:
                return self._array(name, entry)[()]
            case {"tuple": items}:
                return tuple(map(self._key, items))
            case {"node": _, "fields": fields}:  # So release 1692a8f stored a named tuple.
                return tuple(map(self._key, fields.values()))
            case {"repr": text}:
                return self._keys.get(text, text)
            case {"omitted": name} if len(entry) == 1:  # It stored only the class of other keys.
                return name
        return self.build(entry)

    def _node(self, name: str, fields: dict[str, Any]) -> Any:
        if not (alike := self._nodes.get((name, *fields))):
            return {key: self.build(value) for key, value in fields.items()}
        alike.append(alike.pop(0))  # Several layers of one class take their turns.
        own, treedef = _children(alike[-1])
        return treedef.unflatten(_merged(self.build(fields[key]), own[key]) for key in own)


def _member(home: str, name: str | None, value: Any) -> Any:
    """The member of an enum that is defined already, or else its plain value, or else its name."""

    def below(cls: Any) -> Iterator[Any]:
        for subclass in reversed(cls.__subclasses__()):
            yield subclass
            yield from below(subclass)

    for cls in (cls for cls in below(enum.Enum) if _home(cls) == home):
        if name in cls.__members__:
            return cls[name]
        if issubclass(cls, enum.Flag):
            return cls(value)
    return name if value is None else value


def _merged(found: Any, example: Any) -> Any:
    """Put back what could not be stored, such as an activation."""
    if found is None:
        return example if jax.tree_util.all_leaves([example]) and not is_array(example) else None
    if type(found) in (list, tuple) and type(example) is type(found):
        return type(found)(map(_merged, found, example))
    if isinstance(found, dict) and type(example) is type(found):
        found.update({key: _merged(value, example.get(key)) for key, value in found.items()})
    return found
