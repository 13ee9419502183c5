"""The form in which a model is called: traced with its xdata, traced without, or on the host."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.modes import as_the_user_set
from jaxdescent.base.pytree import is_traced, under_transform
from jaxdescent.objective.host import failures, memory
from jaxdescent.objective.host.callback import HostFunction
from jaxdescent.objective.variables import tables
from jaxdescent.objective.variables.layout import Layout


@dataclasses.dataclass(frozen=True)
class Model:
    """`function(x, *p)`, with its derivative `jac` for use on the host.

    Attributes:
        constant: Holds an x that the model must know while it is traced, or that is not numbers.
        read: Makes the model's x from that xdata. None means that x is numbers, as in `Curves`.
        floats: The columns of integers that the model gets as floats.
        on_host: Whether JAX cannot trace it.
        spares: Other starts at which to try it on the host, if it raises an error at the first.
        host: Its callback, once the data are lined up.
    """

    function: Callable[..., Any]
    jac: Any = None
    constant: tuple[Any, ...] = ()
    read: Callable[[Any], Any] | None = None
    floats: tuple[Any, ...] = ()
    on_host: bool = False
    spares: tuple[np.ndarray, ...] = ()
    host: HostFunction | None = None

    def source(self, x: Any) -> Any:
        """Where the model's x comes from, for a curve whose numbers are x."""
        return self.constant[0] if self.constant else x

    def with_source(self, source: Any) -> tuple["Model", Any]:
        """The model and the x that have that `source`."""
        if self.constant:
            return dataclasses.replace(self, constant=(source,)), None
        return self, source

    def argument(self, x: Any) -> Any:
        """What the user's function gets for x."""
        source = self.source(x)
        return tables.with_floats(self.read(source) if self.read else source, self.floats)

    def __call__(self, x: Any, p: Any, limits: Any = None) -> jax.Array:
        if self.host:
            return self.host(limits, p, self.argument(x))
        try:
            with as_the_user_set(), memory.kept_clean(self.function):
                values = self.function(self.argument(x), *p)
            return jnp.asarray(values)
        except Exception as error:
            raise failures.Untraced(error) from None

    def shape(self, x: Any, peeled: int, p: np.ndarray) -> tuple[int, ...]:
        """That of its values, for an x without so many leading axes."""
        if self.on_host:
            return self._tried(x, peeled, p).outputs.shapes[0]
        return jax.eval_shape(lambda x, p: self(_peeled(x, peeled), p), x, p).shape

    def runs(self, x: Any, peeled: int, p: np.ndarray) -> bool:
        with contextlib.suppress(Exception):
            self.shape(x, peeled, p)
            return True
        return False

    def ready(self, x: Any, peeled: int, p: np.ndarray, shape: tuple[int, ...] | None) -> "Model":
        """Prepare it for the host. With the `shape` of its values, every call may raise."""
        try:
            return dataclasses.replace(self, host=self._tried(x, peeled, p, self.jac))
        except Exception:
            if shape is None:
                raise
        blank = dataclasses.replace(self, function=lambda *_: np.zeros(shape))._tried(x, peeled, p)
        host = self._host(p, self.jac)
        return dataclasses.replace(
            self, host=dataclasses.replace(blank, function=host.function, jac=host.jac)
        )

    def _host(self, p: np.ndarray, jac: Any) -> HostFunction:
        function = self.function
        slopes = jac and (lambda p, x: jac(x, *p))
        return HostFunction(lambda p, x: function(x, *p), slopes, False, Layout.of(p))

    def _tried(self, x: Any, peeled: int, p: np.ndarray, jac: Any = None) -> HostFunction:
        host, starts = self._host(p, jac), (p, *self.spares)
        curves = failures.to_try(len(jax.tree.leaves(x)[0]) if peeled else 1)

        def attempt(k: int) -> HostFunction:
            own = _peeled(x, peeled, curves[k % len(curves)])
            return host.tried(starts[k % len(starts)], self.argument(own))

        return failures.first_success(attempt, range(max(len(starts), len(curves))))

    def with_floats(self, x: Any, peeled: int, p: np.ndarray) -> "Model":
        """Integers wrap around, so it gets as floats every column that it can take so."""
        names = tuple(tables.integer_columns(self.source(x)))
        model = dataclasses.replace(self, floats=names)
        if not names or model.runs(x, peeled, p):
            return model
        model = dataclasses.replace(self, floats=())
        for name in names:
            trial = dataclasses.replace(model, floats=(*model.floats, name))
            model = trial if trial.runs(x, peeled, p) else model
        return model

    def adapted(self, xdata: Any, x: Any, p: Any, peels: range, error: Exception) -> "Model":
        """Find another form, after tracing with numbers for x has ended in `error`.

        `x` is those numbers, or None if there are none. Each curve's own x may lack any of the
        `peels` leading axes.
        """
        forms = [] if x is None else [dataclasses.replace(self, constant=(x,))]
        is_common = peels == range(1) and not is_traced(xdata)
        if is_common and not (x is not None and isinstance(xdata, list | tuple | np.ndarray)):
            readers = [as_given, tables.Columns.of] if tables.is_table(xdata) else [as_given]
            forms += [dataclasses.replace(self, constant=(xdata,), read=read) for read in readers]
        for form in forms if is_common else ():
            form = form.with_floats(None, 0, p)
            try:
                form.shape(None, 0, p)
            except failures.Untraced as failure:
                last = failure.error
            else:
                return form
        if under_transform():
            raise failures.explained(error)
        failures.reconsider_precision(last if is_common and forms else error)
        blamed = error
        for form in forms:
            constant = form.constant if form.read else ()
            form = dataclasses.replace(form, on_host=True, constant=constant)
            for peeled in peels:
                try:
                    form.with_floats(x, peeled, p).shape(x, peeled, p)
                except Exception as own:
                    blamed = failures.users_error(error, own)
                else:
                    failures.announce(self.function, error)
                    return form
        raise blamed


def as_given(xdata: Any) -> Any:
    return xdata


def _peeled(x: Any, axes: int, curve: int = 0) -> Any:
    return jax.tree.map(lambda leaf: leaf[curve][(0,) * (axes - 1)], x) if axes else x
