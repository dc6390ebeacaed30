"""Printing and figures for the demos. All ranks call these; the first one writes."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

COMM = MPI.COMM_WORLD


def say(text: str) -> None:
    """Print once."""
    if COMM.rank == 0:
        print(text, flush=True)


def output(name: str) -> Path:
    """A path in the directory ``output``."""
    Path("output").mkdir(exist_ok=True)
    return Path("output", name)


def panels(rows: int, columns: int) -> np.ndarray:
    """The axes of a new figure."""
    return Figure((4.6 * columns, 3.6 * rows), layout="constrained").subplots(rows, columns)


def save(axes: np.ndarray, name: str) -> None:
    """Write the figure that holds ``axes``."""
    if COMM.rank == 0:
        axes.flat[0].figure.savefig(output(name), dpi=110, bbox_inches="tight")
    say(f"Wrote {output(name)}")
