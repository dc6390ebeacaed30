"""Every code block of the manual runs, and every link leads somewhere."""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import support
import ufl
from launch import ROOT, run_python
from support import COMPLEX, total

import dolfinx_gofd as gofd
from dolfinx_gofd._util.requirements import DOLFINX_VERSION

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def solve_for_one(V, s):
    """The w with (-Δ)^s w = 1. For (-Δ)^s u = f, symmetry gives ∫ u = ∫ f w."""
    problem = gofd.LinearProblem(gofd.FractionalLaplacian(V, s, scheme="corrected"), 1.0)
    problem.solve()
    return problem.expression


def check_readme(page):
    # The integral of w over (-1, 1)² is 1.819015, from extrapolated finite elements.
    u, w = page.u, solve_for_one(page.V, 0.5)
    assert total(u + u**3 * w) == pytest.approx(1.819015 / 8, rel=3e-5)


def check_how_to(page):
    w, u = solve_for_one(page.V, 0.6), page.newton.expression
    assert total(page.result.u) == pytest.approx(page.integral, rel=0.03)
    assert total(page.linear.expression) == pytest.approx(total((1 + page.x[0]) * w), rel=1e-5)
    assert total(u) == pytest.approx(total((1 - u.dx(0) - u**3) * w), rel=1e-4)
    assert 1 < page.steps < 6 and (np.diff(page.masses) < 0).all()
    # The potential lies between 0 and 2.
    shifts = page.values - gofd.EigenProblem(page.op, k=4).solve()[0]
    assert (shifts > 0.1).all() and (shifts < 2).all()


def check_systems(page):
    a, b = page.species.expression
    assert total(b) == pytest.approx(total(a**2 * solve_for_one(page.V, 0.8)), rel=1e-5)
    assert support.all_values(page.held).max() == pytest.approx(1)
    gaps = support.all_values(page.membrane) - support.all_values(page.obstacle)
    assert gaps.min() == pytest.approx(0, abs=1e-9)

    def exact(s):
        return np.pi / (4**s * math.gamma(s + 0.5) * math.gamma(s + 1.5))

    assert page.by_source == pytest.approx(exact(0.5), rel=1e-5)
    assert page.by_order == pytest.approx((exact(0.501) - exact(0.499)) / 0.002, rel=1e-3)
    expected = total((1 - page.uh) * solve_for_one(page.V, 0.5))
    assert total(page.uh) == pytest.approx(expected, rel=0.02)


def check_solutions(page):
    for u in (page.u, page.restored, page.moved):
        assert total(u) == pytest.approx(1.819015 / 8, rel=2e-4)
    assert total(page.picture) == pytest.approx(total(page.u), rel=1e-3)
    assert total(page.w) == pytest.approx(2 * total(page.u) - 4 / np.pi**2 / 3, rel=1e-3)
    assert page.value is None or 0.05 < page.value[0].real < 0.1


def check_operators(page):
    assert total(page.u) == pytest.approx(0.1701064, rel=2e-3)
    assert gofd.max_error(page.w, lambda x: 1 - x[0] ** 2) < 1e-4


def check_kernels(page):
    np.testing.assert_allclose(page.values, [0, 0.93610001], atol=1e-5)
    assert page.integral == pytest.approx(3.79466, rel=2e-5)
    # The solution is larger on the side of the lower order.
    assert total(ufl.SpatialCoordinate(page.msh)[0] * page.u) < -0.01


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.demo
def test_python_blocks(page, shared_path, monkeypatch):
    if COMPLEX and page.stem == "systems":
        pytest.skip("bounds and gradients need a real build")
    if DOLFINX_VERSION < (0, 11) and page.stem == "systems":
        pytest.skip("DOLFINx 0.10 has no real space")
    monkeypatch.chdir(shared_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    globals()[f"check_{page.stem.lower().replace('-', '_')}"](SimpleNamespace(**names))
    assert (shared_path / "u.png").exists()
    names.clear()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
@pytest.mark.demo
@pytest.mark.serial
def test_shell_blocks(page, tmp_path, monkeypatch):
    # The README's test command would otherwise run this test again.
    monkeypatch.setenv(
        "PYTEST_ADDOPTS", f"--collect-only -c {ROOT / 'pyproject.toml'} {ROOT}/tests"
    )
    shutil.copytree(ROOT / "demos", tmp_path / "demos")
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        assert program == "./run"
        if Path(sys.prefix).parent == ROOT:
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
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
