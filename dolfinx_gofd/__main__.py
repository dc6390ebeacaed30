"""The command line: ``python -m dolfinx_gofd MESH -s 0.5``."""

import argparse
import contextlib
import io
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_gofd as gofd
from dolfinx_gofd._util.checks import require_count, require_order
from dolfinx_gofd._util.compat import coordinate_element
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.reporting import log, warn
from dolfinx_gofd.io.formats import XDMF, identify
from dolfinx_gofd.io.formulas import parse_formula
from dolfinx_gofd.io.readers.xdmf import data_files
from dolfinx_gofd.io.write import require_writable, write_xdmf
from dolfinx_gofd.mesh.overlap import FoldedCellError
from dolfinx_gofd.plotting import require_picture
from dolfinx_gofd.preconditioners.choice import PRECONDITIONERS
from dolfinx_gofd.schemes.choice import SCHEMES, Settings

_COMM = MPI.COMM_WORLD


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see --help)\n")


def _spacing(text: str) -> str | float:
    return text if text in ("auto", "min_height", "guaranteed") else float(text)


def _formula(text: str) -> float | Callable:
    try:
        return parse_formula(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _matrix(text: str) -> list[list[float]]:
    return [[float(entry) for entry in row.split(",")] for row in text.split(";")]


def _parse() -> argparse.Namespace:
    parser = _Parser(
        prog="python -m dolfinx_gofd",
        description="Solve (-Δ)^s u = f in the domain of a mesh, with u = 0 outside it.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "mesh",
        metavar="MESH",
        type=Path,
        help="a file from gmsh, or XDMF, VTK, Medit, Abaqus and others",
    )
    add(
        "-s",
        type=_formula,
        required=True,
        help="the order, between 0 and 1; or a formula, as for F",
    )
    add(
        "--source",
        metavar="F",
        type=_formula,
        default=1.0,
        help="f (default: 1): a number as in --source=-1e-3, or a formula such as '1 + sin(x*y)'",
    )
    add("-o", "--output", metavar="U.xdmf", type=Path, help="write u for ParaView, with U.h5")
    add("--plot", metavar="U.png", type=Path, help="draw u; a slice in 3D")
    add("--spacing", type=_spacing, default="auto", help="auto, min_height, guaranteed or a length")
    add("--scheme", choices=SCHEMES, help="default: corrected, or galerkin if s varies")
    add("--degree", type=int, help="the Lagrange degree (default: that of the mesh's cells)")
    add(
        "--fft",
        choices=("gathered", "distributed"),
        default="distributed",
        help="default: distributed",
    )
    add(
        "--preconditioner",
        choices=PRECONDITIONERS,
        help="default: multilevel, or icc for --scheme linear",
    )
    add(
        "--tempering", metavar="λ", type=float, default=0.0, help="multiply the kernel by exp(-λ r)"
    )
    add("--horizon", metavar="ε", type=float, help="cut the kernel off beyond ε")
    add("--anisotropy", metavar="A", type=_matrix, help="a matrix by rows, such as '2,1;1,3'")
    add("--regional", action="store_true", help="keep all jumps inside; f must have zero mean")
    if _COMM.rank == 0:
        return parser.parse_args()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return parser.parse_args()


def _check_outputs(arguments: argparse.Namespace) -> None:
    outputs = []
    if output := arguments.output:
        if output.suffix != ".xdmf" or ":" in output.name:
            raise ValueError(f"Cannot write {output}: use a name ending in .xdmf, without a colon.")
        outputs += [output, output.with_suffix(".h5")]
    if arguments.plot:
        require_picture(arguments.plot)
        outputs.append(arguments.plot)
    inputs = {arguments.mesh}
    with contextlib.suppress(OSError, ValueError):  # read_mesh will explain.
        if identify(arguments.mesh) is XDMF:
            inputs |= data_files(arguments.mesh)
    for path in outputs:
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise ValueError(f"Writing {path} would destroy the input. Choose another name.")
        require_writable(path)


def _solve(arguments: argparse.Namespace) -> None:
    if not callable(arguments.s):
        require_order(arguments.s)
    arguments.scheme = arguments.scheme or ("galerkin" if callable(arguments.s) else "corrected")
    if arguments.degree is not None:
        require_count("--degree", arguments.degree, 1)
    if not callable(arguments.source) and not math.isfinite(arguments.source):
        raise ValueError(f"--source must be finite, not {arguments.source}.")
    with errors_shared(_COMM):
        if _COMM.rank == 0:
            _check_outputs(arguments)

    try:
        problem = _solve_on_cells(arguments, keep_cells=arguments.scheme != "linear")
    except FoldedCellError as error:
        warn(f"{error} Going on with straight simplices.")
        problem = _solve_on_cells(arguments, keep_cells=False)
    u, integral = problem.u, gofd.assemble(problem.expression * ufl.dx)
    peak = _COMM.allreduce(np.abs(u.x.array).max(initial=0), MPI.MAX)
    log(_COMM, f"Integral of u: {integral.real:.6g}; largest |u|: {peak:.6g}")
    if arguments.output:
        write_xdmf(u, arguments.output)
        log(_COMM, f"Wrote {arguments.output}")
    if arguments.plot:
        gofd.plot(
            problem.expression,
            arguments.plot,
            title="u" if callable(arguments.s) else f"u for s = {arguments.s:g}",
        )
        log(_COMM, f"Wrote {arguments.plot}")


def _solve_on_cells(arguments: argparse.Namespace, keep_cells: bool) -> gofd.LinearProblem:
    msh = gofd.read_mesh(arguments.mesh, _COMM, keep_cells=keep_cells).mesh
    dim, degree = msh.topology.dim, arguments.degree or coordinate_element(msh).degree
    cells, vertices = (msh.topology.index_map(d).size_global for d in (dim, 0))
    log(_COMM, f"Mesh of {cells:,} cells and {vertices:,} vertices in {dim}D")
    start = time.perf_counter()
    V = fem.functionspace(msh, ("Lagrange", degree))
    settings = {field.name: getattr(arguments, field.name) for field in fields(Settings)}
    name = arguments.preconditioner or ("icc" if arguments.scheme == "linear" else "multilevel")
    with (
        gofd.FractionalLaplacian(V, arguments.s, **settings) as op,
        gofd.LinearProblem(op, arguments.source, preconditioner=name) as problem,
    ):
        problem.solve()
        iterations = problem.solver.getIterationNumber()
    log(_COMM, f"Solved in {iterations} iterations and {time.perf_counter() - start:.2f} s")
    return problem


def _report(kind: str, message: object) -> None:
    if _COMM.rank == 0:
        print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def _main() -> int:
    arguments = _parse()
    logger = logging.getLogger("dolfinx_gofd")
    logger.addHandler(logging.StreamHandler(sys.stdout))
    logger.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *where, **more: _report("warning", message)
    try:
        _solve(arguments)
    except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
        _report("error", error)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
