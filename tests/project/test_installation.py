"""The ways to install the package, each tried outside the checkout."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from launch import ROOT, run_python

pytestmark = [pytest.mark.serial, pytest.mark.slow]


@pytest.fixture
def checkout(tmp_path):
    """A copy of what a build needs, so that it leaves nothing in the real one."""
    copy = tmp_path / "checkout"
    for name in ("dolfinx_gofd", "conda"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.mark.skipif(not Path(sys.prefix, "conda-meta").exists(), reason="needs conda's DOLFINx")
def test_the_command_for_conda_installs_this_package_alone(checkout, tmp_path):
    pytest.importorskip("pip")
    page = (ROOT / "docs/installation.md").read_text()
    command = re.search(r"\| DOLFINx from conda \|.*`(pip install .*?)`", page)[1]
    # Without isolation the build needs no network.
    arguments = ["-m", *shlex.split(command), "--no-build-isolation"]
    run_python(*arguments, "--dry-run", "--report", tmp_path / "plan.json", cwd=checkout)
    plan = json.loads((tmp_path / "plan.json").read_text())["install"]
    assert [item["metadata"]["name"] for item in plan] == ["dolfinx-gofd"]

    installed = tmp_path / "installed"
    run_python(*arguments, "--target", installed, cwd=checkout)
    script = ROOT / "conda/check_installation.py"
    result = run_python(script, ranks=2, cwd=tmp_path, package=installed)
    assert str(installed) in result.stdout


@pytest.mark.skipif(not shutil.which("rattler-build"), reason="needs rattler-build")
def test_the_conda_recipe_builds_and_passes_its_tests(checkout, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    command = ["rattler-build", "build", "--recipe", "conda", "--output-dir", tmp_path / "built"]
    subprocess.run(command, cwd=checkout, check=True, timeout=1200)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert len(list(tmp_path.glob(f"built/noarch/dolfinx-gofd-{version}-*.conda"))) == 1
