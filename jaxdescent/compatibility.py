"""Keep pickles loading, wherever the code that they name has moved.

A pickle names each class by its module. New ones name the public module, and the private modules
that version 1 names are made to stand for it.
"""

import inspect
import sys
import types

# Modules that version 1 names and that no longer exist. Add any that you move or rename.
_GONE = (
    *("core", "core.bounds", "core.history", "core.interrupt", "core.result", "core.status"),
    *("methods.optax_method", "transformation"),
)


def install(package: types.ModuleType) -> None:
    from jaxdescent.methods.optax.as_method import FromOptax, Update
    from jaxdescent.methods.optax.as_optimiser import DescentState

    for module in (package, package.directions, package.steps):
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.isclass(item) or item is package.from_optax:
                item.__module__ = module.__name__
    names = {name: getattr(package, name) for name in package.__all__}
    names |= {"FromOptax": FromOptax, "_Update": Update, "DescentState": DescentState}
    for gone in _GONE:
        module = types.ModuleType(f"{package.__name__}.{gone}")
        vars(module).update(names)
        sys.modules[module.__name__] = module
