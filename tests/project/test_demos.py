"""Each demo, at a small size."""

import ast
import importlib
import re

import numpy as np
import pytest
from launch import ROOT
from meshes import WORLD
from scipy import optimize, special
from support import COMPLEX

pytestmark = pytest.mark.demo


@pytest.fixture
def demo(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    monkeypatch.syspath_prepend(ROOT / "demos")

    def run(name, *arguments, **settings):
        result = importlib.import_module(f"demo_{name}").main(*arguments, **settings)
        WORLD.Barrier()
        assert (shared_path / "output" / f"{name}.png").exists()
        return result

    return run


@pytest.mark.parametrize("path", sorted(ROOT.glob("demos/demo_*.py")), ids=lambda path: path.stem)
def test_each_demo_names_the_files_that_it_needs_and_is_in_the_gallery(path):
    def needs(path):
        names = re.findall(r"^from (\w+) import", path.read_text(), re.MULTILINE)
        found = [file for name in names if (file := path.with_name(f"{name}.py")).exists()]
        return {file.name for file in found}.union(*map(needs, found))

    assert set(re.findall(r"\w+\.py", ast.get_docstring(ast.parse(path.read_text())))) == needs(
        path
    )
    assert f"(../demos/{path.name})" in (ROOT / "docs/gallery.md").read_text()


def test_disc(demo):
    linear, corrected = demo("disc", h=0.05)
    assert linear == pytest.approx(0.027, rel=0.05) and corrected < 1.5e-3


def test_paper_interval(demo):
    results = demo("paper_interval", (25, 50))
    for s in (0.25, 0.5, 0.75, 0.95):
        assert results[s, "L2"]["fixed"][1] == pytest.approx(min(1, s + 0.5), abs=0.2)
        assert results[s, "max"]["fixed"][1] == pytest.approx(s, abs=0.2)
        assert results[s, "L2"]["adaptive"][1] > 1.7 and results[s, "L2"]["adaptive"][0] < 4e-3
        assert results[s, "max"]["adaptive"][1] > s + 0.3


def test_paper_disc(demo):
    results = demo("paper_disc", (0.1, 0.05))
    assert results[0]["fixed"] == pytest.approx((0.027, 0.93), rel=0.05)
    for k, bound in ((0, 5e-3), (5, 0.025)):
        assert results[k]["adaptive"][0] < bound and results[k]["adaptive"][1] > 1.8
        assert results[k, 0.9]["icc"] <= results[k, 0.9]["icc-star"] < results[k, 0.9]["none"]


def test_paper_ball(demo):
    results = demo("paper_ball", (0.3, 0.2))
    assert results["fixed"] == pytest.approx((0.2, 1), rel=0.05)
    assert results["adaptive"][0] < 0.16 and results["adaptive"][1] > 1.3
    assert results[0.9]["icc"] < results[0.9]["none"]


def test_paper_wavy(demo):
    results = demo("paper_wavy", (0.1, 0.05), finest=0.025)
    for error, order in results.values():
        assert error < 3e-3 and order > 1.2
    assert results["adaptive"][0] < 0.6 * results["θ = 1/3"][0] and results["adaptive"][1] > 1.8


def test_paper_l_shape(demo):
    results = demo("paper_l_shape", (0.1, 0.05), finest=0.025)
    assert results["adaptive"][0] < 0.5 * results["fixed"][0] < 0.012
    assert results["adaptive"][1] > 1.7
    for s in (0.25, 0.75):
        assert (
            abs(results[s, "corrected"]).max() < 1e-3 and abs(results[s, "adaptive"]).max() < 0.015
        )


def test_two_laplacians(demo):
    results = demo("two_laplacians", h=0.06)
    assert results["integral"][0] == pytest.approx(1.0238888, rel=3e-4)
    # The root of the Laplacian's lowest eigenvalue.
    assert results["spectral"][1] == pytest.approx(9.6397238**0.5, rel=1e-3)
    assert results["spectral"][0] < results["integral"][0]


def test_neural_field(demo):
    def input_on_rim(radius):
        """J * f(u) for a step f, from the share of each Gaussian that lies within the disc."""
        shares = (1 - special.i0e(2 * radius**2 / 0.15**2 / np.array([1, 4]))) / 2
        return shares @ [2.5, -2]

    radii = demo("neural_field", h=0.04)
    steady = optimize.brentq(lambda radius: input_on_rim(radius) - 0.42, 0.14, 0.5)
    assert radii[-1] == pytest.approx(steady, rel=0.02)


def test_heat(demo):
    assert demo("heat", h=0.1, dt=0.05) == pytest.approx(2.006119, rel=3e-3)


def test_allen_cahn(demo):
    energies = demo("allen_cahn", h=0.07, steps=10)
    assert (np.diff(energies) < 0).all() and energies[-1] < 0.6 * energies[0]


def test_eigenmodes(demo):
    # The domain lies in a disc of radius √2, and the spectral eigenvalues bound these above.
    values, ordinary = demo("eigenmodes", h=0.1), np.array([9.6397, 15.1973, 19.7392, 29.5215])
    assert values[0] > 2.006119 / 2**0.5 and (values[:4] < ordinary**0.5).all()
    np.testing.assert_allclose(values, demo("eigenmodes", h=0.05), rtol=2e-3)


def test_levy_flight(demo):
    computed, exact = demo("levy_flight", h=0.05)
    assert computed == pytest.approx(exact, rel=0.01)


def test_small_target(demo):
    assert demo("small_target", radius=1e-3) == pytest.approx(1, abs=0.01)


def test_brusselator(demo):
    distances = demo("brusselator", h=0.07, steps=20)
    assert distances[0] < 0.05 and distances[-1] > 30 * distances[0]
    assert 0.5 < distances[-1] < 3


@pytest.mark.skipif(COMPLEX, reason="bounds need a real build")
def test_obstacle(demo):
    energy, work = demo("obstacle", h=0.06)
    assert energy == pytest.approx(work, rel=1e-6) and energy > 0.5


@pytest.mark.skipif(COMPLEX, reason="gradients need a real build")
def test_inverse(demo):
    assert demo("inverse", h=0.1) == pytest.approx((0.35, 2, 0.3), abs=1e-3)


@pytest.mark.skipif(COMPLEX, reason="an energy is real")
@pytest.mark.real_space
def test_ground_state(demo):
    for reach in (10, 20):
        multiplier, error = demo("ground_state", reach, cells=20 * reach)
        # The solution on the whole line is cut off where it has this height.
        assert error == pytest.approx(2 / reach**2, rel=0.02) and abs(multiplier - 1) < 1e-3


def test_caputo(demo):
    coarse, fine = (demo("caputo", h=0.1, steps=steps) for steps in (20, 40))
    assert np.log2(coarse / fine) > 1.5 and fine < 3e-3


def test_cahn_hilliard(demo):
    masses, energies = demo("cahn_hilliard", h=0.08, steps=12)
    assert np.ptp(masses) < 1e-8 and masses[0] == pytest.approx(0.1 * np.pi, rel=0.1)
    assert (np.diff(energies) < 0).all() and energies[-1] < 0.95 * energies[0]
