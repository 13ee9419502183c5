"""A state as plain arrays by name, which is how a checkpoint holds it."""

from typing import Any

import jax

#: What a checkpoint keeps of a chunk, in plain arrays. "runs" are its rows of the outcome, and
#: "plan" its `Chunks`. Until they have all ended, "engine" is the state that works on the "queue".
Part = dict[str, Any]
FORM = 2  # Of a part. Those of the first form, which do not name it, need `migrations`.
# The fields of an `Outcome` that the stored format names otherwise.
_STORED_NAMES = {"feasibility": "standing"}


def named(tree: Any) -> dict[str, Any]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _name(path: Any) -> str:
    field, dot, rest = jax.tree_util.keystr(path, simple=True, separator=".").partition(".")
    return _STORED_NAMES.get(field, field) + dot + rest


def filled(like: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `named`, or None unless the arrays have the shapes and types of `like`."""

    def types(own: dict[str, Any]) -> dict[str, Any]:
        """Integers may have been narrowed."""
        return {k: (a.shape, "i" if a.dtype.kind == "i" else a.dtype) for k, a in own.items()}

    wanted = named(like)
    if not types(wanted).items() <= types(arrays).items():
        return None
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])
