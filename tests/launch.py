"""Run Python in a child process, under mpirun if asked, with a time-out."""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# MPICH's ranks spin while they wait, which starves the others if the cores are all in use.
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "200",
}


UNPATCHED = dict(os.environ)
RUNNING = set()


def start(*args, ranks=1, cwd=ROOT, environment=os.environ):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    crowded = YIELDING if ranks >= len(os.sched_getaffinity(0)) else {}
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        cwd=cwd,
        env={**environment, "PYTHONPATH": os.pathsep.join(paths), **crowded},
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


def run_tests(ranks, *selection, timeout=1800):
    """Run tests in other processes, and count the ranks on which they pass."""
    # -x: after a failure on one rank the others would wait for it.
    markers = "not study" + " and not serial" * (ranks > 1)
    arguments = ["-xq", "-m", markers, "-p", "no:cacheprovider", "--ignore=tests/test_ranks.py"]
    arguments += selection
    result = run_python(
        "-m", "pytest", *arguments, ranks=ranks, timeout=timeout, environment=UNPATCHED
    )
    return result.stdout.count(" passed")


def run_python(*args, ranks=1, cwd=ROOT, timeout=240, check=True, environment=os.environ):
    process = start(*args, ranks=ranks, cwd=cwd, environment=environment)
    RUNNING.add(process)
    with process:  # Pipes left open by a time-out would fail a later test.
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        finally:
            RUNNING.discard(process)
            stop(process)
    assert not check or process.returncode == 0, f"{stdout}\n{stderr}"
    return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)
