"""How much memory, and how many cores, this process may use."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

_CGROUPS = Path("/sys/fs/cgroup")
_PROC = Path("/proc")


def memory_per_rank(comm: MPI.Intracomm) -> float:
    """Bytes that every rank can still allocate, if all on a node take as much. Collective."""
    sharers = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    own = math.inf
    if address_space != resource.RLIM_INFINITY:
        own = address_space - 1024 * _read_table(_PROC / "self/status").get("VmSize:", 0)
    return comm.allreduce(max(min(available_memory() / sharers, own), 0), MPI.MIN)


def available_memory() -> float:
    """Bytes free on this node, within the limits of the process's container or batch job."""
    free = 1024.0 * _read_table(_PROC / "meminfo").get("MemAvailable:", 0)
    if not free:
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for group in _control_groups("memory"):
        statistics = _read_table(group / "memory.stat")
        # The kernel gives page cache back on demand, whether it is active or not.
        kinds = ("active_file", "inactive_file")
        cache = sum(statistics.get(f"total_{kind}", statistics.get(kind, 0)) for kind in kinds)
        for names in (("max", "current"), ("limit_in_bytes", "usage_in_bytes")):
            limit, usage = (_read_numbers(group / f"memory.{name}") for name in names)
            if limit and usage:
                free = min(free, limit[0] - usage[0] + cache)
    return free


def threads_per_rank(comm: MPI.Intracomm) -> int:
    """This rank's share of the cores that it may run on, up to OMP_NUM_THREADS. Collective."""
    if comm.size < MPI.COMM_WORLD.size:
        return 1  # Ranks outside the communicator may be using the other cores.
    node = MPI.Get_processor_name()
    affinity = getattr(os, "sched_getaffinity", lambda _: set(range(os.cpu_count() or 1)))
    cores = affinity(0)
    neighbours = [theirs for name, theirs in comm.allgather((node, cores)) if name == node]
    threads = len(cores) // sum(bool(cores & theirs) for theirs in neighbours)
    for group in _control_groups("cpu"):
        quota = _read_numbers(group / "cpu.max") or [
            *_read_numbers(group / "cpu.cfs_quota_us"),
            *_read_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            threads = min(threads, quota[0] // quota[1] // len(neighbours))
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(threads, int(limit)) if limit.isdigit() else threads, 1)


def _control_groups(controller: str) -> Iterator[Path]:
    """The process's control groups, of either version, and their ancestors."""
    for line in _read(_PROC / "self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (_CGROUPS / controllers / part for part in (group, *group.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _read_numbers(path: Path) -> list[int]:
    """The file's numbers, or none if it says "max" or -1, which mean unlimited."""
    words = _read(path).split()
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def _read_table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
