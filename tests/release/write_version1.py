"""Write what the release at commit 883c050 stores and offers, into version1/.

    git worktree add ../release 883c050
    PYTHONPATH=../release python tests/release/write_version1.py

The files are a record of that commit. Never write them with later code.
"""

import dataclasses
import inspect
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdescent as jd

FOLDER = Path(__file__).with_name("version1")


def wells(p):
    return (p["a"] ** 2 - 1) ** 2 + p["a"] / 2 + jnp.sum((p["b"] - 2) ** 2), {"sum": p["b"].sum()}


def objects():
    from jaxdescent.methods.names import METHODS

    key, himmelblau = jax.random.key(0), jd.problems.get("himmelblau")
    x0 = {"a": jnp.array(0.5), "b": jnp.zeros(2)}
    starts = np.array([[0.0, 1.0], [np.nan, 1.0], [-3.0, 3.0]])
    batch = jd.minimize_batch(himmelblau.fun, starts)
    parts = [
        getattr(jd.directions, name)() for name in sorted(jd.directions.__all__) if _made(name)
    ]
    parts += [getattr(jd.steps, name)() for name in sorted(jd.steps.__all__) if _made(name)]
    return {
        "result": jd.minimize(wells, x0, jd.MSDM(), has_aux=True, history=5, max_steps=200),
        "batch": batch,
        "multistart": jd.multistart(himmelblau.fun, himmelblau.box, 16, key=key),
        "global": jd.global_minimize(himmelblau.fun, himmelblau.box, 4, key=key),
        "methods": METHODS | {"tuned": jd.LBFGS(memory=3, c2=0.5)},
        "parts": parts,
        "descent": jd.Descent(jd.directions.Lbfgs(4), jd.steps.Wolfe(c2=0.5)),
        "from_optax": jd.from_optax(optax.adam, learning_rate=0.1),
        "bounds": jd.Bounds({"a": 0.0, "b": np.array([-1.0, 0.0])}, 1.5),
        "status": jd.Status.STALLED,
        "interrupted": jd.Interrupted(batch, np.arange(3)),
    }


def _made(name):
    return name not in ("Direction", "Point", "Step", "Line", "Trial")


def contents(item):
    """Any stored object as plain lists and dicts."""
    if isinstance(item, BaseException):
        return contents(vars(item))
    if dataclasses.is_dataclass(item):
        fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
        return contents(fields)
    if isinstance(item, dict):
        return {name: contents(value) for name, value in item.items()}
    if isinstance(item, list | tuple):
        return [contents(value) for value in item]
    if isinstance(item, jax.Array | np.ndarray):
        return f"{item.dtype} {item.tolist()}"
    return item.__name__ if callable(item) else repr(item)


def interface():
    """Every public name, with the parameters of what can be called and the members of classes."""
    found = {}

    def add(name, item):
        found[name] = None
        if inspect.isfunction(item) or dataclasses.is_dataclass(item):
            parameters = inspect.signature(item).parameters.values()
            found[name] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
        if inspect.ismodule(item):
            for member in item.__all__:
                add(f"{name}.{member}", getattr(item, member))
        elif inspect.isclass(item) and not issubclass(item, int | BaseException):
            for member in dir(item):
                if not member.startswith("_"):
                    add(f"{name}.{member}", getattr(item, member))

    for name in jd.__all__:
        add(name, getattr(jd, name))
    return found


if __name__ == "__main__":
    stored = objects()
    for name, item in stored.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(item))
    record = {"contents": contents(stored), "interface": interface()}
    record["status"] = {status.name: status.value for status in jd.Status}
    for name, item in record.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in item.items())
        (FOLDER / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
