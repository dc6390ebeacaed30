"""Every test runs on MPI.COMM_WORLD: under pytest-xdist on one rank, or under mpirun on several."""

import faulthandler
import gc
import os
import sys
from pathlib import Path

# The suite's processes share the cores.
for library in ("OPENBLAS", "BLIS", "MKL", "OMP"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

from mpi4py import MPI

import dolfinx.jit
import pytest

from dolfinx_gofd._util.requirements import DOLFINX_VERSION

WORLD = MPI.COMM_WORLD
SECONDS_FOR_A_TEST = 300
STDERR = pytest.StashKey()
# Most of the suite's time goes to compiling small forms, which is faster without optimising.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0", "-pipe"], "")
# Another process may be compiling the same form.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Under mpirun, each rank runs the tests itself."""
    return 0 if WORLD.size > 1 else None


def pytest_configure(config):
    # Output is not captured yet, so this is the real stream.
    config.stash[STDERR] = os.dup(sys.stderr.fileno())
    if WORLD.size > 1:
        # Destructors are collective, so the ranks collect garbage together, after each test.
        gc.disable()


def pytest_collection_modifyitems(config, items):
    unfit = "ranks" if WORLD.size == 1 else "serial"
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker(unfit)])
    items[:] = [item for item in items if not item.get_closest_marker(unfit)]


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_space") and DOLFINX_VERSION < (0, 11):
        pytest.skip("DOLFINx 0.10 has no real space")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Report a rank's failure at once, since the others may wait for it until the time-out."""
    report = yield
    if report.failed and WORLD.size > 1:
        message = f"\n{item.nodeid} failed on rank {WORLD.rank}:\n{report.longreprtext}\n"
        os.write(item.config.stash[STDERR], message.encode())
    return report


@pytest.fixture(autouse=True)
def _keep_ranks_in_step(request):
    """End a rank that hangs, and run the collective destructors at the same point on all."""
    if WORLD.size > 1:
        stderr = request.config.stash[STDERR]
        faulthandler.dump_traceback_later(SECONDS_FOR_A_TEST, exit=True, file=stderr)
    yield
    if WORLD.size > 1:
        gc.collect(1)
        WORLD.Barrier()
        faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def shared_path(tmp_path):
    """A temporary directory that is the same on all ranks."""
    return Path(WORLD.bcast(tmp_path))
