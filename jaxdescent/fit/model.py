"""The form in which a model is called: traced with its xdata, traced without, or on the host."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import precision
from jaxdescent.base.modes import as_the_user_set
from jaxdescent.base.pytree import is_traced, pytree
from jaxdescent.objective.host import failures
from jaxdescent.objective.host.callback import HostFunction
from jaxdescent.objective.variables.layout import Layout


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


@pytree
class Columns:
    """The numeric columns of a DataFrame as arrays, by name or as attributes."""

    arrays: dict[Any, Any]

    @classmethod
    def of(cls, table: Any) -> "Columns":
        arrays = {name: table[name].to_numpy() for name in table.columns}
        return cls({name: array for name, array in arrays.items() if array.dtype.kind in "biufc"})

    def mapped(self, function: Callable[[Any], Any]) -> "Columns":
        return jax.tree.map(function, self)

    def __getitem__(self, name: Any) -> Any:
        return self.arrays[name]

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("arrays", ()):
            raise AttributeError(f"xdata has no numeric column {name!r}.")
        return self.arrays[name]


@dataclasses.dataclass(frozen=True)
class Model:
    """`function(x, *p)`, with its derivative `jac` for use on the host.

    Attributes:
        read: Makes the model's x from xdata. None means that x is numbers, as `Curves` has them.
        constant: Holds an x that the model must know while it is traced, or that is not numbers.
        on_host: Whether JAX cannot trace it.
        host: Its callback, once the data are lined up.
    """

    function: Callable[..., Any]
    jac: Any = None
    read: Callable[[Any], Any] | None = None
    constant: tuple[Any, ...] = ()
    on_host: bool = False
    host: HostFunction | None = None

    def __call__(self, x: Any, p: Any, limits: Any = None) -> jax.Array:
        x = self.constant[0] if self.constant else x
        if self.host:
            return self.host(limits, p, x)
        try:
            with as_the_user_set():
                values = self.function(x, *p)
            return jnp.asarray(values)
        except Exception as error:
            raise failures.Untraced(error) from None

    def shape(self, x: Any, peeled: int, p: np.ndarray) -> tuple[int, ...]:
        """That of its values, for an x without so many leading axes."""
        if self.on_host:
            return self._tried(_peeled(x, peeled), p).outputs.shapes[0]
        part = jax.ShapeDtypeStruct(x.shape[peeled:], x.dtype) if peeled else x
        return jax.eval_shape(self, part, p).shape

    def ready(self, x: Any, p: np.ndarray) -> "Model":
        """Prepare it for curves whose first has that x and p."""
        return dataclasses.replace(self, host=self._tried(x, p, self.jac)) if self.on_host else self

    def _tried(self, x: Any, p: np.ndarray, jac: Any = None) -> HostFunction:
        function, x = self.function, self.constant[0] if self.constant else x
        slopes = jac and (lambda p, x: jac(x, *p))
        host = HostFunction(lambda p, x: function(x, *p), slopes, False, Layout.of(p))
        return host.tried(p, x)

    def adapted(self, xdata: Any, x: Any, p: Any, peels: range, error: Exception) -> "Model":
        """Find another form, after tracing with numbers for x has ended in `error`.

        `x` is those numbers, or None if there are none. Each curve's own x may lack any of the
        `peels` leading axes.
        """
        forms = [] if x is None else [dataclasses.replace(self, constant=(x,))]
        is_common = peels == range(1) and not is_traced(xdata)
        if is_common and not (x is not None and isinstance(xdata, list | tuple | np.ndarray)):
            for read in (_as_given, Columns.of)[: 1 + is_table(xdata)]:
                forms.append(dataclasses.replace(self, read=read, constant=(read(xdata),)))
        for form in forms if is_common else ():
            with contextlib.suppress(failures.Untraced):
                jax.eval_shape(form, None, p)
                return form
        if not precision.can_choose():
            raise failures.explained(error)
        precision.require_float64(p.dtype)
        blamed = error
        for form in forms:
            form = dataclasses.replace(form, on_host=True, constant=form.constant * bool(form.read))
            for peeled in peels:
                try:
                    form.shape(x, peeled, p)
                except Exception as own:
                    blamed = failures.users_error(error, own)
                else:
                    failures.announce(self.function, error)
                    return form
        raise blamed


def _as_given(xdata: Any) -> Any:
    return xdata


def _peeled(x: Any, axes: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[(0,) * axes], x) if axes else x
