"""Checks of plain arguments: numbers, counts and choices."""

import itertools
import numbers
from collections.abc import Collection

from mpi4py import MPI

import numpy as np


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


def require_order(s: object) -> None:
    """Raise unless ``s`` is a number strictly between 0 and 1."""
    if isinstance(s, bool) or not isinstance(s, numbers.Real):
        if hasattr(s, "ufl_shape"):
            raise TypeError(
                "s must be a real number, since it is fixed. For a Constant, use float(s)."
            )
        raise TypeError(f"s must be a real number between 0 and 1, not {s!r}.")
    if not 0 < float(s) < 1:
        raise ValueError(f"s must lie strictly between 0 and 1, not {s}.")


def require_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(name: str, value: int, least: int) -> None:
    """Raise unless ``value`` is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def require_real(name: str, value: float) -> None:
    """Raise unless ``value`` is a finite real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, not {value}.")


def require_positive(name: str, value: float) -> None:
    """Raise unless ``value`` is a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, not {value!r}.")
    if not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
