"""Numba kernels that are cached where that is possible, and that say when they compile."""

import logging
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numba
from numba.core import event

from dolfinx_gofd._util.reporting import log


class _Announcer(event.Listener):
    """Explains the pause, once a process, when a kernel of this package is not in the cache."""

    def __init__(self) -> None:
        self.is_cached, self._has_spoken = True, False

    def on_start(self, started: event.Event) -> None:
        if self._has_spoken or not started.data["dispatcher"].__module__.startswith("dolfinx_gofd"):
            return
        self._has_spoken = True
        outlook = (
            "Later runs reuse them."
            if self.is_cached
            else "To keep them, set NUMBA_CACHE_DIR to a writable directory."
        )
        message = f"Compiling the kernels of dolfinx_gofd, which takes a few seconds. {outlook}"
        log(MPI.COMM_WORLD, message, logging.WARNING)

    def on_end(self, ended: event.Event) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def compiled(**options: Any) -> Callable[[Callable], Callable]:
    """``numba.njit`` with NumPy's arithmetic, and a cache if any place for one is writable.

    Kernels compile several times faster if their callers allocate their arrays.
    """
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}

    def decorate(function: Callable) -> Callable:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            _announcer.is_cached = False
            return numba.njit(**options)(function)

    return decorate
