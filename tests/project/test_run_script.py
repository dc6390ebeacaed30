"""./run's choice of an environment, with stand-ins for the programs that build one."""

import os
import shutil
import signal
import subprocess

import pytest
from launch import ROOT

pytestmark = [
    pytest.mark.serial,
    pytest.mark.skipif(not os.path.exists("/usr/include/stdio.h"), reason="needs the C headers"),
]

# It says where it lives, and answers the calls by which ./run checks it and installs with it.
PYTHON = """#!/bin/bash
case "$1 $2" in
  "-m venv") rm -rf "$4"; mkdir -p "$4/bin"; cp "$0" "$4/bin/python" ;;
  "-m pip") [[ ! -e $HOME/broken-pip ]] ;;
  "where ") echo "${0%/bin/python}" ;;
  "threads ") echo "$OPENBLAS_NUM_THREADS $BLIS_NUM_THREADS $MKL_NUM_THREADS" ;;
esac
"""
CONDA = """#!/bin/bash
mkdir -p "$6/bin"
cp "$PYTHON" "$6/bin/python"
echo "No such package"
if [[ -e $HOME/interrupted ]]; then trap "exit 1" INT; kill -INT 0; fi
[[ ! -e $HOME/broken-conda ]]
"""
UTILITIES = "bash cat cksum cp dirname flock mkdir readlink rm sed xargs echo"


class Clone:
    def __init__(self, root):
        self.root = root
        (root / "bin").mkdir()
        for name in ("run", "environment.yml", "requirements.txt"):
            shutil.copy(ROOT / name, root)
        for name in UTILITIES.split():
            (root / "bin" / name).symlink_to(shutil.which(name))
        libraries = "GLU GL gomp Xrender Xcursor Xft Xinerama"
        self.install("ldconfig", f"#!/bin/bash\nprintf 'lib%s.so.1\\n' {libraries}")
        self.install("gcc", "#!/bin/bash")
        self.install("python3", PYTHON)

    def install(self, name, script=CONDA):
        (self.root / "bin" / name).write_text(script)
        (self.root / "bin" / name).chmod(0o755)

    def run(self, *arguments, **settings):
        places = {"PATH": self.root / "bin", "HOME": self.root, "PYTHON": self.root / "bin/python3"}
        command = [self.root / "run", *(arguments or ["where"])]
        self.last = subprocess.run(
            command,
            env=places | settings,
            capture_output=True,
            text=True,
            timeout=20,
            check=False,
            start_new_session=True,
            # A background job inherits an ignored Ctrl-C, which bash cannot trap.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        return os.path.basename(self.last.stdout.strip())


@pytest.fixture
def clone(tmp_path):
    return Clone(tmp_path)


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_conda_comes_first_and_is_built_once(clone, tool):
    clone.install(tool)
    assert clone.run() == ".conda" and f"with {tool}" in clone.last.stderr
    assert clone.run() == ".conda" and clone.last.stderr == ""
    assert clone.run("threads") == "1 1 1"


@pytest.mark.parametrize("cause", ["on the path", "mamba failed"])
def test_the_wheel_stands_in_with_one_line_and_then_stays(clone, cause):
    if cause == "mamba failed":
        clone.install("mamba")
        (clone.root / "broken-conda").touch()
    assert clone.run() == ".venv" and not (clone.root / ".conda").exists()
    (line,) = (line for line in clone.last.stderr.splitlines() if "wheel" in line.split("/")[-1])
    assert cause in line
    clone.install("micromamba")
    (clone.root / "broken-conda").unlink(missing_ok=True)
    assert clone.run() == ".venv" and clone.last.stderr == ""


def test_a_clone_with_the_wheel_of_an_earlier_release_keeps_it(clone):
    clone.install("micromamba")
    (clone.root / ".venv").mkdir()
    (clone.root / ".venv/complete").write_text("other requirements")
    assert clone.run(GOFD_ENV="conda") == ".conda"
    assert clone.run() == ".venv"


@pytest.mark.parametrize(("first", "second"), [("conda", "wheel"), ("wheel", "conda")])
def test_the_variable_chooses_without_changing_the_default(clone, first, second):
    folders = {"conda": ".conda", "wheel": ".venv"}
    clone.install("conda")
    assert clone.run(GOFD_ENV=first) == folders[first]
    assert clone.run(GOFD_ENV=second) == folders[second]
    assert clone.run() == folders[first]


def test_a_clone_that_had_conda_never_turns_to_the_wheel_by_itself(clone):
    clone.install("conda")
    assert clone.run() == ".conda"
    (clone.root / "environment.yml").write_text("changed")
    (clone.root / "broken-conda").touch()
    assert clone.run() == "" and clone.last.returncode == 1
    assert "conda failed" in clone.last.stderr and "GOFD_ENV=wheel" in clone.last.stderr
    assert "No such package" in (clone.root / ".conda.log").read_text()


def test_an_interrupt_is_no_reason_to_take_the_wheel(clone):
    clone.install("micromamba")
    (clone.root / "interrupted").touch()
    assert clone.run() == "" and not (clone.root / ".venv").exists()
    (clone.root / "interrupted").unlink()
    assert clone.run() == ".conda"


def test_a_path_with_a_space_gets_the_wheel(tmp_path):
    (tmp_path / "my work").mkdir()
    clone = Clone(tmp_path / "my work")
    (tmp_path / "python3").symlink_to(clone.root / "bin/python3")
    clone.install("micromamba")
    assert clone.run(PYTHON=tmp_path / "python3") == ".venv"
    assert "a path with a space" in clone.last.stderr


@pytest.mark.parametrize(("ranks", "threads"), [(2, "4"), (3, "2"), (9, "1")])
def test_ranks_share_the_cores(clone, ranks, threads):
    for name, line in (("nproc", "echo 8"), ("mpirun", "echo $OMP_NUM_THREADS")):
        (clone.root / "bin" / name).write_text(f"#!/bin/bash\n{line}\n")
        (clone.root / "bin" / name).chmod(0o755)
    assert clone.run("-n", str(ranks)) == threads


def test_a_failed_set_up_starts_again(clone):
    (clone.root / "broken-pip").touch()
    assert clone.run() == "" and clone.last.returncode != 0
    (clone.root / "broken-pip").unlink()
    assert clone.run() == ".venv" and "creating" in clone.last.stderr


@pytest.mark.parametrize(("name", "cause"), [("conda", "on the path"), ("pip", "conda or wheel")])
def test_an_environment_that_cannot_be_had_is_refused(clone, name, cause):
    assert clone.run(GOFD_ENV=name) == "" and cause in clone.last.stderr
    assert clone.last.returncode == 1 and not (clone.root / ".environment").exists()
