"""Every code block of the manual runs, and every link leads somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from launch import ROOT, run_python, run_tests
from support import integral

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def check_readme(page):
    # The integral over (-1, 1)² is 1.819015, from extrapolated finite elements.
    assert integral(page.uh, page.msh) == pytest.approx(1.819015 / 8, rel=0.02)


def check_how_to(page):
    def total(u):
        return integral(u, u.function_space.mesh)

    gofd, op = page.gofd, page.op
    # Three discretisations of (-Δ)^s u = 1: corrected, adaptive, and the user's own KSP.
    assert total(page.result.u) == pytest.approx(page.integral, rel=0.03)
    page.ksp.solve(page.b, page.un.x.petsc_vec)
    page.un.x.scatter_forward()
    assert total(page.un) == pytest.approx(page.integral, rel=0.06)
    residual = gofd.LinearProblem(op, L=ufl.inner(1 - page.w**3, page.v) * ufl.dx).solve() - page.w
    assert gofd.max_error(residual, 0) < 1e-6 and 1 < page.steps < 6
    # The potential lies between 0 and 2.
    shifts = page.values - gofd.EigenProblem(op, k=4).solve()[0]
    assert (shifts > 0.1).all() and (shifts < 2).all()
    assert gofd.l2_error(page.uh, lambda x: np.sqrt(np.maximum(1 - x[0] ** 2, 0))) < 0.01


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.serial
def test_python_blocks(page, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    globals()[f"check_{page.stem.lower().replace('-', '_')}"](SimpleNamespace(**names))
    assert (shared_path / "u.png").exists()
    names.clear()


@pytest.mark.study
def test_python_blocks_on_two_ranks():
    assert run_tests(2, "-m", "serial", f"{__file__}::test_python_blocks") == 2


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
@pytest.mark.study
def test_shell_blocks(page, tmp_path, monkeypatch):
    # The README's test command would otherwise run this test again.
    monkeypatch.setenv(
        "PYTEST_ADDOPTS", f"--collect-only -c {ROOT / 'pyproject.toml'} {ROOT}/tests"
    )
    shutil.copytree(ROOT / "demos", tmp_path / "demos")
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        assert program == "./run"
        if sys.prefix == str(ROOT / ".venv"):
            subprocess.run([ROOT / "run", *arguments], cwd=tmp_path, check=True, timeout=240)
        elif arguments[0] == "-n":
            run_python(*arguments[2:], ranks=int(arguments[1]), cwd=tmp_path)
        else:
            run_python(*arguments, cwd=tmp_path)
    assert {"disc.png", "disc.xdmf", "disc.h5"} <= set(os.listdir(tmp_path / "output"))


@pytest.mark.serial
@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve_and_no_block_goes_untested(page):
    text = page.read_text()
    assert text.count("```") == 2 * len(blocks(page, "(?:python|sh)"))
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
