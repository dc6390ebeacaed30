"""The product with a Toeplitz matrix by FFT."""

from mpi4py import MPI

import numpy as np
import pytest
from launch import run_python
from scipy import signal
from support import dense_toeplitz

from dolfinx_gofd.grid.fft import Toeplitz
from dolfinx_gofd.grid.grid import slab_offsets
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.kernels.stencil import compute_stencil

pytestmark = pytest.mark.three_ranks
COMM = MPI.COMM_WORLD


def assert_product(s, x, expected, distributed, threads=1):
    own = slice(*slab_offsets(x.shape, COMM.size)[COMM.rank :][:2])
    convolution = Toeplitz(Kernel(s).lattice_symbol, x.shape, COMM, distributed, threads)
    for _ in range(2):  # The buffers are reused.
        y = np.empty_like(x.ravel()[own])
        convolution.apply(x.ravel()[own], y)
        np.testing.assert_allclose(y, expected.ravel()[own], atol=2e-13)


@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_product_matches_a_dense_matrix(seed, distributed):
    # Axes of 2 or 3 points leave some ranks without lines, or without frequencies.
    random = np.random.default_rng(seed)
    shape = tuple(random.choice([2, 3, 5, 8, 12], 1 + seed % 3))
    s, x = random.uniform(0.02, 0.98), random.normal(size=shape)
    x = x + 1j * random.normal(size=shape) if seed % 4 == 0 else x
    assert_product(s, x, dense_toeplitz(s, shape) @ x.ravel(), distributed)


@pytest.mark.parametrize("distributed", [False, True])
@pytest.mark.parametrize("shape", [(613, 331), (67, 41, 59)])
def test_product_in_many_blocks_and_threads(shape, distributed):
    x = np.random.default_rng(0).normal(size=shape)
    stencil = np.pad(compute_stencil(0.6, shape), [(n - 1, 0) for n in shape], mode="reflect")
    assert_product(0.6, x, signal.fftconvolve(x, stencil, mode="same"), distributed, threads=2)


@pytest.mark.ranks
def test_no_rank_holds_a_whole_grid():
    def megabytes(comm):
        arrays = vars(Toeplitz(Kernel(0.5).lattice_symbol, (2000, 1500), comm, True)).values()
        return sum(a.nbytes for a in arrays if isinstance(a, np.ndarray)) / 1e6

    assert megabytes(COMM) < megabytes(MPI.COMM_SELF) / COMM.size + 5


FORK = """
import os, signal
import numpy as np
from mpi4py import MPI
from dolfinx_gofd.grid.fft import Toeplitz
from dolfinx_gofd.kernels.fractional import Kernel

product = Toeplitz(Kernel(0.5).lattice_symbol, (400, 400), MPI.COMM_SELF, False, threads=2)
x, y, z = np.ones((3, 160000))
product.apply(x, y)
if not os.fork():
    signal.alarm(20)
    product.apply(x, z)
    os._exit(0 if np.array_equal(y, z) else 1)
print(os.wait()[1])
"""


@pytest.mark.serial
@pytest.mark.slow
def test_a_fork_after_a_threaded_product_works():
    assert run_python("-c", FORK).stdout == "0\n"
