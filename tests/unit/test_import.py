"""Importing the package, and its first use."""

import shutil

import pytest
from launch import ROOT, run_python

pytestmark = pytest.mark.serial

SOLVE = """
import sys
import dolfinx_gofd as gofd
from mpi4py import MPI
from dolfinx import fem, mesh
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), ("Lagrange", 1))
u = gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5), 1.0).solve()
print(gofd.__file__, u.x.array.max())
print(*sys.modules)
"""


def test_a_solve_loads_no_slow_module_that_it_does_not_need():
    loaded = set(run_python("-c", SOLVE).stdout.split())
    assert "scipy.fft" in loaded
    assert not loaded & {"scipy.signal", "scipy.stats", "scipy.optimize", "matplotlib", "gmsh"}


def test_works_where_nothing_can_be_written(tmp_path, monkeypatch):
    # Files stand where the caches' directories would go, since root ignores permissions.
    package = tmp_path / "dolfinx_gofd"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    result = run_python("-c", SOLVE, cwd=tmp_path)
    path, peak = result.stdout.split()[:2]
    assert path.startswith(str(package)) and complex(peak) == pytest.approx(0.35, rel=0.05)
    assert result.stderr.count("Compiling") == 1 and "NUMBA_CACHE_DIR" in result.stderr


def test_without_dolfinx_the_import_names_the_wheel():
    code = "import sys; sys.modules['dolfinx'] = None; import dolfinx_gofd"
    message = run_python("-c", code, check=False).stderr.splitlines()[-1]
    assert "there is none" in message and "'wheels' extra" in message


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("__version__ = '0.9.0'", "0.10 or 0.11, but found 0.9.0. Upgrade it"),
        ("__version__ = '0.11.0'; has_petsc4py = False", "built without it"),
        ("import a_lost_library", "cannot be imported (No module named 'a_lost_library')"),
    ],
    ids=["old", "no petsc4py", "broken"],
)
def test_beside_an_unusable_dolfinx_the_import_never_names_the_wheel(source, cause, tmp_path):
    (tmp_path / "dolfinx.py").write_text(source)
    result = run_python("-c", "import dolfinx_gofd", cwd=tmp_path, check=False)
    message = result.stderr.splitlines()[-1]
    assert cause in message and "wheel" not in message


def test_an_untested_dolfinx_gets_a_warning():
    code = "from mpi4py import MPI; import dolfinx; {}; import dolfinx_gofd"
    assert "tested with" not in run_python("-c", code.format("pass")).stderr
    newer = run_python("-c", code.format("dolfinx.__version__ = '0.12.0.dev0'"))
    assert "tested with DOLFINx 0.10 and 0.11, but found 0.12.0.dev0" in newer.stderr
