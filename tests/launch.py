"""Run Python in a child process, under mpirun if asked, with a time-out."""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def start(*args, ranks=1, cwd=ROOT, env=None, output=subprocess.PIPE):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        text=True,
        start_new_session=True,
    )


def stop(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def run_python(*args, ranks=1, cwd=ROOT, env=None, timeout=240, check=True):
    process = start(*args, ranks=ranks, cwd=cwd, env=env)
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    finally:
        stop(process)
    assert not check or process.returncode == 0, f"{stdout}\n{stderr}"
    return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)
