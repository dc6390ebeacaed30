"""Every test runs on MPI.COMM_WORLD; test_ranks.py repeats the suite on 2 and 3 ranks."""

import faulthandler
import gc
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# The suite's processes share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from mpi4py import MPI

import dolfinx.jit
import launch
import pytest

TIME_LIMIT = 300
CORE = ("test_ranks", "test_toeplitz", "test_fba3d79", "test_bb6efc3", "test_9c7e3f6", "test_ufl")
# Another process may be compiling the same form.
dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "")


def pytest_addoption(parser):
    parser.addoption(
        "--cases",
        default="core,last,others",
        help="some of: the tests that matter most on several ranks, each other test's last case, "
        "and its other cases",
    )


def pytest_configure(config):
    # Output is not captured yet, so this is the real stream.
    config.stderr_copy = os.dup(sys.stderr.fileno())


@pytest.fixture(autouse=True)
def _keep_ranks_in_step(request):
    """End a rank that hangs, and run the collective destructors at the same point on all."""
    if MPI.COMM_WORLD.size > 1:
        faulthandler.dump_traceback_later(TIME_LIMIT, exit=True, file=request.config.stderr_copy)
    yield
    if MPI.COMM_WORLD.size > 1:
        gc.collect(1)
        MPI.COMM_WORLD.Barrier()
        faulthandler.cancel_dump_traceback_later()


@pytest.fixture(autouse=True, scope="session")
def _collect_only_between_tests():
    if MPI.COMM_WORLD.size > 1:
        gc.disable()


def find_repeats(items):
    return [item.callspec.params for item in items if item.path.name == "test_ranks.py"]


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    last, cases = {item.function: item for item in items}, config.getoption("cases").split(",")
    if {"ranks": 1, "cases": "others"} in find_repeats(items):
        cases.remove("others")

    def kind(item):
        if item.get_closest_marker("ranks") or item.path.stem in CORE:
            return "core"
        return "last" if item is last[item.function] else "others"

    items[:] = [item for item in items if kind(item) in cases]
    if MPI.COMM_WORLD.size == 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("ranks")])
        items[:] = [item for item in items if not item.get_closest_marker("ranks")]
    else:
        # In step with the run on one rank, each would wait for the other's compiler.
        items.reverse()
    items.sort(key=lambda item: item.path.name == "test_ranks.py")


@pytest.fixture(autouse=True, scope="session")
def repeats(request):
    """The runs in other processes. They start at once, so that they use the idle cores."""
    pool, runs = ThreadPoolExecutor(1), find_repeats(request.session.items)
    yield {
        (run["ranks"], run["cases"]): pool.submit(
            launch.run_tests, run["ranks"], f"--cases={run['cases']}"
        )
        for run in runs
    }
    pool.shutdown(wait=False, cancel_futures=True)
    for process in list(launch.RUNNING):
        launch.stop(process)


@pytest.fixture
def shared_path(tmp_path):
    """A temporary directory that is the same on all ranks."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))
