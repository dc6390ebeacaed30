"""Run Python in a child process, under mpirun if asked, with a time-out."""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# MPICH's ranks spin while they wait, which starves the others if they outnumber the cores.
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}


def start(*args, ranks=1, cwd=ROOT):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    crowded = YIELDING if ranks > len(os.sched_getaffinity(0)) else {}
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), **crowded},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def stop(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def run_tests(ranks, *selection, timeout=900):
    """Repeat tests on several ranks, each of which must pass them all."""
    # -x: after a failure on one rank the others would wait for it.
    arguments = ["-xq", "-m", "not serial and not study", "-p", "no:cacheprovider", *selection]
    result = run_python("-m", "pytest", *arguments, ranks=ranks, timeout=timeout)
    assert result.stdout.count(" passed") == ranks


def run_python(*args, ranks=1, cwd=ROOT, timeout=240, check=True):
    process = start(*args, ranks=ranks, cwd=cwd)
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    finally:
        stop(process)
    assert not check or process.returncode == 0, f"{stdout}\n{stderr}"
    return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)
