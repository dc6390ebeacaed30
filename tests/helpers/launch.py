"""Run Python in a child process, under mpirun if asked, with a time-out."""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
# MPICH's ranks spin while they wait, which starves the others if the cores are all in use.
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}


def run_python(*args, ranks=1, cwd=ROOT, timeout=240, check=True, package=ROOT):
    """Return the CompletedProcess. ``package`` is the folder that holds dolfinx_gofd."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    others = [x for x in os.environ.get("PYTHONPATH", "").split(os.pathsep) if x]
    paths = os.pathsep.join([str(package), *(x for x in others if Path(x) != ROOT)])
    process = subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        cwd=cwd,
        env=os.environ | YIELDING | {"PYTHONPATH": paths},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    with process:  # Pipes left open by a time-out would fail a later test.
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    assert not check or process.returncode == 0, f"{stdout}\n{stderr}"
    return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)
