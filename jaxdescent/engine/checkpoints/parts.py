"""A state as plain arrays by name, which is how a checkpoint holds it."""

from typing import Any

import jax


def named(tree: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def filled(like: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `named`, or None unless the arrays have the shapes and types of `like`."""

    def types(own: dict[str, Any]) -> dict[str, Any]:
        """Integers may have been narrowed."""
        return {k: (a.shape, "i" if a.dtype.kind == "i" else a.dtype) for k, a in own.items()}

    wanted = named(like)
    if not types(wanted).items() <= types(arrays).items():
        return None
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in wanted])
