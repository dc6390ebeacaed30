"""Timing, peak memory, cached meshes, and cases that run in processes of their own."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tests.helpers.launch import YIELDING

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "output"


def least_seconds(action: Callable[[], object], repeats: int = 6) -> float:
    """The least time of an action, which other users of the machine disturb least."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def gigabytes(field: str = "VmHWM") -> float:
    """This process's peak resident memory, or with "VmRSS" its present one."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e9


def run_case(name: str, ranks: int = 1, threads: int = 1, **arguments: Any) -> Any:
    """The result of a function of ``cases.py``, in a fresh process."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    script = Path(__file__).with_name("cases.py")
    settings = {f"{blas}_NUM_THREADS": "1" for blas in ("OPENBLAS", "BLIS", "MKL")}
    settings["OMP_NUM_THREADS"] = str(threads)
    process = subprocess.run(
        [*launcher, sys.executable, script, name, json.dumps(arguments)],
        env=os.environ | settings | (YIELDING if ranks > (os.cpu_count() or 1) else {}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(process.stdout.splitlines()[-1])


def script_seconds(code: str, caches: str) -> float:
    """The time of a whole Python process, with Numba's and FFCx's caches in a given directory."""
    places = {"NUMBA_CACHE_DIR": caches, "XDG_CACHE_HOME": caches}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | places, check=True, capture_output=True
    )
    return time.perf_counter() - start


def mesh_path(dim: int, h: float) -> Path:
    """Where the mesh of the unit disc or ball is kept."""
    return OUTPUT / "meshes" / f"ball_{dim}d_{h}.xdmf"


def on_ball(name: str, dim: int, h: float, **arguments: Any) -> Any:
    """``run_case`` on the unit disc or ball, whose mesh is generated on first use."""
    if not mesh_path(dim, h).exists():
        mesh_path(dim, h).parent.mkdir(parents=True, exist_ok=True)
        run_case("write_ball", dim=dim, h=h)
    return run_case(name, dim=dim, h=h, **arguments)


def compare_solves(*cases: dict[str, Any]) -> list[dict]:
    """The fastest of three runs of each solve. They take turns, as a machine's speed drifts."""
    rounds = [[on_ball("solve", **case) for case in cases] for _ in range(3)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]
