"""The command line."""

import re

from mpi4py import MPI

import meshes
import numpy as np
import pytest
from dolfinx import io
from launch import run_python
from mesh_files import save_model

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import coordinate_element
from dolfinx_gofd.io.write import staged

pytestmark = [pytest.mark.serial, pytest.mark.slow]


@pytest.fixture
def folder(tmp_path):
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "disc.xdmf", "w") as file:
        file.write_mesh(meshes.ball(2, 0.1))
    return tmp_path


def command(folder, arguments, ranks=1):
    return run_python(
        "-m", "dolfinx_gofd", *arguments.split(), ranks=ranks, cwd=folder, check=False
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_solves_and_writes(folder, ranks):
    arguments = "disc.xdmf -s 0.5 --source 3 --scheme corrected -o u.xdmf --plot u.png"
    result = command(folder, arguments, ranks)
    assert result.returncode == 0, result.stderr
    (integral,) = re.findall(r"Integral of u: (\S+);", result.stdout)
    assert float(integral) == pytest.approx(4, rel=5e-3)
    assert set(contents(folder)) == {"disc.xdmf", "disc.h5", "u.xdmf", "u.h5", "u.png"}
    assert contents(folder)["u.png"].startswith(b"\x89PNG")
    assert ' Name="u"' in (folder / "u.xdmf").read_text().replace("real_u", "u")
    assert gofd.read_mesh(folder / "u.xdmf", MPI.COMM_SELF).mesh.topology.dim == 2


@pytest.mark.parametrize(
    ("arguments", "cause", "ranks"),
    [
        ("disc.xdmf", "required: -s", 2),
        ("disc.xdmf -s exit(0)", "formula may hold", 1),
        ("disc.xdmf -s 1.5", "between 0 and 1", 1),
        ("absent.msh -s 0.5 -o u.xdmf", "no mesh file", 3),
        ("disc.xdmf -s 0.5 -o disc.xdmf", "destroy the input", 1),
        ("copy.xdmf -s 0.5 -o disc.xdmf", "disc.h5 would destroy the input", 2),
        ("disc.xdmf -s 0.5 -o nowhere/u.xdmf", "no such directory", 1),
        ("disc.xdmf -s 0.5 -o u.xdmf --plot u.txt", "unknown format", 1),
    ],
)
def test_errors_are_one_line_and_come_before_any_work(folder, arguments, cause, ranks):
    (folder / "copy.xdmf").write_bytes((folder / "disc.xdmf").read_bytes())
    before, result = contents(folder), command(folder, arguments, ranks)
    assert result.returncode != 0 and result.stdout == ""
    assert re.fullmatch(f"error: .*{cause}.*\n", result.stderr)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("order", "flags", "ranks", "tolerance"),
    [(2, "", 2, 1e-5), (3, "--degree 2", 1, 1e-4)],
)
def test_defaults_give_the_best_answer(tmp_path, order, flags, ranks, tolerance):
    save_model(tmp_path / "disc.msh", meshes.disc, 2, ElementOrder=order, MeshSizeMax=0.1)
    result = command(tmp_path, f"disc.msh -s 1/2 -o u.xdmf {flags}", ranks)
    assert result.returncode == 0, result.stderr
    assert float(re.findall(r"Integral of u: (\S+);", result.stdout)[0]) == pytest.approx(
        4 / 3, rel=tolerance
    )
    # Cubic cells are written as quadratic ones, which ParaView can open.
    written = gofd.read_mesh(tmp_path / "u.xdmf", MPI.COMM_SELF, keep_cells=True).mesh
    assert coordinate_element(written).degree == 2


@pytest.mark.parametrize(
    ("flags", "kernel"),
    [
        ("-s 0.5+x/5 --tempering 2 --horizon 0.5", {"tempering": 2, "horizon": 0.5}),
        ("-s 0.5+x/5 --regional --anisotropy 2,1;1,3 --scheme linear", None),
    ],
)
def test_kernels_and_formulas(folder, flags, kernel):
    result = command(folder, f"disc.xdmf --source exp(-y**2) --spacing 0.05 {flags}")
    if kernel is None:
        assert "variable order or anisotropy or regional" in result.stderr
        return
    V = meshes.p1(meshes.ball(2, 0.1))
    op = gofd.FractionalLaplacian(V, lambda x: 0.5 + x[0] / 5, spacing=0.05, **kernel)
    expected = gofd.LinearProblem(op, lambda x: np.exp(-(x[1] ** 2))).solve().x.array.max()
    assert float(re.findall(r"largest .u.: (\S+)", result.stdout)[0]) == pytest.approx(
        expected, rel=1e-5
    )


def test_help_is_printed_once(folder):
    assert command(folder, "--help", ranks=2).stdout.count("usage:") == 1


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "u.xdmf").write_text("old")
    with pytest.raises(OSError, match="full"), staged(tmp_path / "u.xdmf", MPI.COMM_SELF) as path:
        np.savetxt(path, [1])
        raise OSError("disk full")
    assert contents(tmp_path) == {"u.xdmf": b"old"}
