import ast
import inspect
import re

from mpi4py import MPI  # noqa: F401

import pytest
from dolfinx import fem
from launch import ROOT

import dolfinx_gofd as gofd

pytestmark = pytest.mark.serial


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_follow_the_documented_layers():
    page = (ROOT / "docs/architecture.md").read_text()
    rows = [line.split("|")[1] for line in page.split("## Where")[0].splitlines() if "| `" in line]
    layers = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in (ROOT / "dolfinx_gofd").rglob("*.py"):
        module = path.relative_to(ROOT).parts[1].removesuffix(".py")
        if module in ("__init__", "_requirements"):
            continue
        for package, *inner in (name.split(".") for name in imports(path)):
            if package == "dolfinx_gofd" and inner:
                assert layers[inner[0]] <= layers[module], f"{path} imports {inner[0]}"
            assert module != "lattice" or package not in ("dolfinx", "petsc4py", "ufl"), path


def test_solvers_see_no_particular_scheme():
    for path in (
        *ROOT.glob("dolfinx_gofd/solvers/*.py"),
        *ROOT.glob("dolfinx_gofd/equations/*.py"),
    ):
        for name in imports(path):
            assert not (ROOT.joinpath(*name.split(".")[:3]).is_dir() and ".schemes." in name), path


def test_solvers_ask_an_operator_only_for_what_every_one_has():
    private = re.compile(
        "weight|kernel|regional|curve|straight|(?<!multi)grid|spacing|symbol|zones|overlay"
    )
    for path in ROOT.glob("dolfinx_gofd/solvers/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            name = getattr(node, "attr", None) or getattr(node, "id", "")
            assert not private.search(name.lower()), f"{path} uses {name}"
        assert not any(".lattice." in x or private.search(x) for x in imports(path)), path


def test_one_module_uses_what_dolfinx_keeps_private():
    for path in (ROOT / "dolfinx_gofd").rglob("*.py"):
        text = path.read_text()
        assert path.name == "compat.py" or not re.search(r"_cpp_object|_petsc_x", text), path
        assert not re.search(r"geometry\.x\[.*\] *[-+*/]?= ", text), f"{path} moves a mesh"


@pytest.mark.parametrize("name", gofd.__all__)
def test_reference_gives_each_signature_and_member(name):
    page, item = (ROOT / "docs/api.md").read_text(), getattr(gofd, name)
    if name == "ConvergenceError":
        assert f"`{name}`" in page
        return
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()
    ]
    assert f"`{name}{inspect.Signature(parameters)}`".replace("'", '"') in page
    for member in set(dir(item)) - set(dir(fem.Function) if item is gofd.Solution else ()):
        assert member.startswith("_") or re.search(rf"[`( ]{member}\b", page), member


@pytest.mark.parametrize("name", sorted(set(gofd.__all__) - {"ConvergenceError"}))
def test_docstrings_give_each_argument(name):
    item = getattr(gofd, name)
    # A Solution's other methods take the arguments of DOLFINx's.
    own = set(dir(item)) - set(dir(fem.Function) if item is gofd.Solution else ())
    methods = [getattr(item, x) for x in own if x == "__call__" or not x.startswith("_")]
    for function in (item, *filter(inspect.isfunction, methods)):
        for argument in set(inspect.signature(function).parameters) - {"self"}:
            pattern = rf"^ +\*?{argument}: |``{argument}``"
            assert re.search(pattern, inspect.getdoc(function), re.MULTILINE), (function, argument)
