"""What kind of matrix a local term is, which decides between CG and GMRES."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.linalg import multiply
from dolfinx_gofd.support.values import require_finite


def classify(local: PETSc.Mat, free: np.ndarray, epsilon: float) -> tuple[bool, bool]:
    """Whether a matrix is real and symmetric, and whether it looks positive semidefinite.

    Negative diffusion shows in the diagonal, and negative reaction in the row sums. What slips
    through, CG detects itself.
    """
    comm = local.comm.tompi4py()
    probe = free * np.random.default_rng(comm.rank).uniform(-1, 1, len(free))
    image, mirrored = multiply(local, probe)[free], multiply(local, probe, transpose=True)[free]
    require_finite(comm, "The bilinear form", image)
    diagonal, sums = linalg.diagonal_of(local)[free], multiply(local, np.ones(len(free)))[free]
    rounding = 500 * epsilon * (abs(diagonal) + abs(image))
    symmetric = (abs(image - mirrored) <= rounding).all() and not image.imag.any()
    positive = (diagonal.real >= 0).all() and (sums.real >= -rounding).all()
    return comm.allreduce(symmetric, MPI.LAND), comm.allreduce(positive, MPI.LAND)
