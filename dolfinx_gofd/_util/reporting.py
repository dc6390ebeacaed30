"""Log messages, warnings and timers."""

import contextlib
import functools
import logging
import os
import warnings
from pathlib import Path

from mpi4py import MPI

from dolfinx import common

_logger = logging.getLogger("dolfinx_gofd")


def log(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Write to the ``dolfinx_gofd`` logger from the first rank. Not collective."""
    if comm.rank == 0:
        _logger.log(level, message)


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep the call. Not collective."""
    package = str(Path(__file__).parents[1]) + os.sep
    # Cached properties and context managers put the standard library's frames between ours.
    helpers = (str(module.__file__).removesuffix(".py") for module in (functools, contextlib))
    warnings.warn(message, skip_file_prefixes=(package, *helpers))


def timer(stage: str) -> common.Timer:
    """A timer that shows in ``dolfinx.common.list_timings``."""
    return common.Timer(f"GoFD: {stage}")
