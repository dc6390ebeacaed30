"""The package's imports, and its reference beside its docstrings."""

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
        if module == "__init__":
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


def test_solvers_know_nothing_of_grids_or_kernels():
    for path in ROOT.glob("dolfinx_gofd/solvers/*.py"):
        assert not any(".lattice." in name for name in imports(path)), path


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_attributes(tree):
    """The private attributes that a module reads, by a dot or by getattr and its like."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            yield node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            name = node.args[1]
            if isinstance(name, ast.Constant) and is_private(name.value):
                yield name.value


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.attr if isinstance(node, ast.Attribute) else node.id


def test_only_compat_uses_what_a_library_keeps_private():
    trees = {path: ast.parse(path.read_text()) for path in ROOT.glob("dolfinx_gofd/**/*.py")}
    of_named_tuples = {"_make", "_replace"}
    own = of_named_tuples.union(*map(defined_names, trees.values()))
    foreign = {path: set(private_attributes(tree)) - own for path, tree in trees.items()}
    assert [path.name for path, names in foreign.items() if names] == ["compat.py"], foreign
    for path in trees:
        for package, *inner in (name.split(".") for name in imports(path)):
            assert package == "dolfinx_gofd" or not any(map(is_private, inner)), path


def test_no_module_moves_a_mesh():
    for path in ROOT.glob("dolfinx_gofd/**/*.py"):
        assert not re.search(r"geometry\.x\[.*\] *[-+*/]?= ", path.read_text()), path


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
            pattern = rf"^ +\*?{argument}: (?!As for)|``{argument}``"
            assert re.search(pattern, inspect.getdoc(function), re.MULTILINE), (function, argument)
