"""The package's imports, and its reference beside its docstrings."""

import ast
import graphlib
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


MODULES = {
    ".".join(path.relative_to(ROOT / "dolfinx_gofd").with_suffix("").parts): path
    for path in (ROOT / "dolfinx_gofd").rglob("*.py")
    if path.stem != "__init__"
}


def imported_modules(module):
    """The package's own modules that one of them imports, also inside functions."""
    names = [name.removeprefix("dolfinx_gofd.") for name in imports(MODULES[module])]
    return {x for name in names for x in (name, name.rpartition(".")[0]) if x in MODULES}


def test_imports_follow_the_documented_layers():
    page = (ROOT / "docs/architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    rows = [line.split("|")[1].replace("/", ".") for line in page.splitlines() if "| `" in line]
    layers = {x.strip("."): i for i, row in enumerate(rows) for x in re.findall(r"`(.+?)`", row)}

    def layer(module):
        return layers[module if module in layers else module.split(".")[0]]

    for module in MODULES:
        for other in imported_modules(module):
            assert layer(other) <= layer(module), f"{module} imports {other}"


def test_imports_have_no_cycle():
    graph = {module: imported_modules(module) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_kernels_need_no_framework():
    for path in ROOT.glob("dolfinx_gofd/kernels/*.py"):
        for package, *inner in (name.split(".") for name in imports(path)):
            assert package not in ("basix", "dolfinx", "mpi4py", "petsc4py", "ufl"), path
            assert package != "dolfinx_gofd" or inner[0] == "kernels", path


def test_solvers_see_no_particular_scheme():
    for module in MODULES:
        if module.startswith(("solvers.", "equation.", "forms.")):
            schemes = {x for x in imported_modules(module) if x.startswith("schemes.")}
            assert schemes <= {"schemes.base", "schemes.overlay", "schemes.weight"}, module


def test_solvers_know_nothing_of_grids_or_kernels():
    for path in ROOT.glob("dolfinx_gofd/solvers/*.py"):
        assert not any(".grid." in name or ".kernels." in name for name in imports(path)), path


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
