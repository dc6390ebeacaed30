"""The shell scripts and the workflow pass their linters, which conda's environment has."""

import shutil
import subprocess

import pytest
from launch import ROOT

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    "command",
    [
        "shellcheck --shell=bash run .ci/run .ci/full .ci/common.sh",
        "actionlint .github/workflows/ci.yml",
    ],
    ids=["scripts", "workflow"],
)
def test_linter_finds_nothing(command):
    program, *arguments = command.split()
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    subprocess.run([program, *arguments], cwd=ROOT, check=True, timeout=60)
