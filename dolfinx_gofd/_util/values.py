"""The checked values of what users pass as data: numbers, Constants and callables."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeGuard

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from ufl.utils.stacks import StackDict

_CHUNK = 2**20
_NOT_EVALUABLE = ufl.classes.CompoundTensorOperator, ufl.classes.Derivative


def require_finite(comm: MPI.Comm, name: str, values: np.ndarray) -> None:
    """Raise unless ``values``, which come from ``name``, are finite on all ranks. Collective."""
    if not comm.allreduce(np.isfinite(values).all(), MPI.LAND):
        raise ValueError(f"{name} is not finite: it gives NaN or infinity. Check its definition.")


def is_scalar(value: object) -> bool:
    """Whether ``value`` is a number, a Constant, or a UFL expression of those alone."""
    if isinstance(value, ufl.core.expr.Expr):
        kinds = (
            ufl.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex | ufl.classes.Label
        )
        terminals = ufl.algorithms.extract_type(value, ufl.classes.Terminal)
        return all(isinstance(terminal, kinds) for terminal in terminals)
    return value.ndim == 0 if isinstance(value, np.ndarray) else isinstance(value, numbers.Number)


def as_expression(value: Any) -> ufl.core.expr.Expr:
    """A number, even one of NumPy's, or a UFL expression as the latter."""
    return ufl.as_ufl(value.item() if isinstance(value, np.ndarray | np.generic) else value)


def scalar_value(comm: MPI.Comm, name: str, scalar: Any) -> complex:
    """The current value of something that ``is_scalar``. Collective."""
    if not is_scalar(scalar):
        raise TypeError(f"{name} must be a number or a Constant, not {type(scalar).__name__}.")
    if isinstance(scalar, ufl.core.expr.Expr):
        require_scalar_shape(name, scalar.ufl_shape)
        constants = ufl.algorithms.analysis.extract_constants(scalar)
        values = {c: c.value if c.ufl_shape else c.value.item() for c in constants}
        if ufl.algorithms.extract_type(scalar, _NOT_EVALUABLE):
            scalar = ufl.algorithms.expand_derivatives(scalar)
        scalar = scalar.evaluate((), values, (), StackDict())
    value = np.asarray(scalar)
    require_same(comm, **{name: value.item()})
    return _as_petsc_scalars(name, value).item()


def require_scalar_shape(name: str, shape: tuple[int, ...]) -> None:
    """Raise unless ``shape`` is that of a scalar."""
    if shape != ():
        raise ValueError(f"{name} must be a scalar, but has shape {shape}.")


def is_callback(value: object) -> TypeGuard[Callable]:
    """Whether ``value`` is a function of points. UFL's objects are callable too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr | ufl.BaseForm)


def split_value(value: Any, shape: tuple[int, ...]) -> list[Any]:
    """The data for each entry of a value of ``shape``. Scalar data hold for every entry."""
    size = math.prod(shape)
    if not shape:
        return [value]
    if is_callback(value):
        return [partial(_pick, value, i, size) for i in range(size)]
    if isinstance(value, list | tuple) and len(value) == size:
        return list(value)
    if getattr(value, "ufl_shape", getattr(value, "shape", ())) == shape:
        return [value[index] for index in np.ndindex(shape)]
    return [value] * size


def _pick(function: Callable, entry: int, size: int, x: np.ndarray) -> np.ndarray:
    values = np.asarray(function(x))
    return values[entry] if values.shape == (size, x.shape[1]) else values


def evaluate(name: str, function: Callable, x: np.ndarray) -> np.ndarray:
    """The checked values of a user's function at points ``(3, n)``. Raises on this rank only."""
    if x.shape[1] == 0:
        return np.empty(0, PETSc.ScalarType)
    try:
        values = np.asarray(function(x.copy()))  # It may write to its argument.
    except (TypeError, ValueError) as error:
        error.add_note(f"{name} is called with an array of points, of shape (3, n).")
        raise
    if values.shape not in ((), x.shape[1:], (1, x.shape[1])):
        raise ValueError(
            f"{name} returned shape {values.shape} for points of shape {x.shape}. It must return "
            f"one value a point, shape {x.shape[1:]}; x[0], x[1] and x[2] are the coordinates."
        )
    return _as_petsc_scalars(name, np.broadcast_to(values.ravel(), x.shape[1:]), x)


def sample(name: str, function: Callable, coordinates: Callable, points: np.ndarray) -> np.ndarray:
    """A user's function at numbered points, in pieces that bound the memory. Not collective."""
    pieces = np.array_split(points, len(points) // _CHUNK + 1)
    return np.concatenate([evaluate(name, function, coordinates(p)) for p in pieces])


def _as_petsc_scalars(name: str, values: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must give numbers, not {type(values.flat[0]).__name__}.")
    if not (finite := np.isfinite(values)).all():
        place = "" if x is None else f" at {format_point(x[:, finite.argmin()])}"
        raise ValueError(f"{name} is not finite{place}: it gives NaN or infinity.")
    if not np.can_cast(values.dtype, PETSc.ScalarType, "same_kind"):
        if values.imag.any():
            raise TypeError(f"{name} is complex, but PETSc is real. Use a complex DOLFINx build.")
        values = values.real
    return values.astype(PETSc.ScalarType)


def format_point(x: Iterable[float]) -> str:
    """A point, for a message."""
    return f"({', '.join(f'{c:.6g}' for c in x)})"


def require_same(comm: MPI.Comm, **arguments: object) -> None:
    """Raise unless the numbers and strings among the arguments agree between ranks. Collective."""
    plain = {name: x for name, x in arguments.items() if isinstance(x, numbers.Number | str)}
    first, *others = comm.allgather(plain)
    for name, other in itertools.product(arguments, others):
        a, b = first.get(name), other.get(name)
        are_numbers = isinstance(a, numbers.Complex) and isinstance(b, numbers.Complex)
        if not (np.isclose(a, b, 1e-12, 0, equal_nan=True) if are_numbers else a == b):
            raise ValueError(
                f"{name} differs between ranks: {a!r} and {b!r}. Reduce it over the communicator."
            )
