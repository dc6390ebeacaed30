"""The memory and the cores that a rank has."""

import os
import re

import meshes
import numpy as np
import pytest
import support
from meshes import WORLD, p1

import dolfinx_gofd as gofd
from dolfinx_gofd._util import machine


def test_page_cache_counts_as_free_memory(tmp_path, monkeypatch):
    files = {
        "self/cgroup": "0::/",
        "meminfo": "MemAvailable: 9999999 kB",
        "memory.max": "90000000",
        "memory.current": "89000000",
        "memory.stat": "anon 9000000\nactive_file 70000000\ninactive_file 10000000",
    }
    os.mkdir(tmp_path / "self")
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    assert machine.available_memory() == 81_000_000


@pytest.fixture
def V():
    return p1(meshes.ball(2, 0.2))


@pytest.mark.parametrize(
    "files",
    [
        {"job/memory.max": "90000000", "job/memory.current": "60000000", "job/a/memory.max": "max"},
        {"memory/memory.limit_in_bytes": "50000000", "memory/memory.usage_in_bytes": "20000000"},
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_grid_beyond_the_containers_memory(V, files, tmp_path, monkeypatch):
    files = files | {
        "self/cgroup": "4:memory:/job\n0::/job/a",
        "meminfo": "MemAvailable: 9999999 kB",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    assert machine.memory_per_rank(WORLD) == 3e7 / WORLD.size
    with pytest.raises(ValueError, match=r"too large.*2,001 × 2,001 points.*GB") as caught:
        gofd.FractionalLaplacian(V, 0.5, spacing=np.ptp(support.all_points(V)[:, 0]) / 2000)
    advice = float(re.search(r"Use spacing=(\S+)", str(caught.value))[1])
    assert max(gofd.FractionalLaplacian(V, 0.5, spacing=advice).grid.shape) > 100


def test_threads_do_not_oversubscribe(monkeypatch):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: set(range(12)))
    monkeypatch.setattr(machine, "_control_groups", lambda _: [])
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert machine.threads_per_rank(WORLD) == 12 // WORLD.size
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert machine.threads_per_rank(WORLD) == 2
