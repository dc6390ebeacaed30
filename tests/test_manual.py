"""Every code block of the manual runs, and every link leads somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from launch import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["gofd"].l2_error(names["uh"], 0) > 0.1
    assert (shared_path / "u.png").exists()
    names.clear()


@pytest.mark.serial
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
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
