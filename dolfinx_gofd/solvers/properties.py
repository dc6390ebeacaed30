"""What kind of matrix a system has, which decides between CG and GMRES."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.equations.jacobian import Coupling, Jacobian
from dolfinx_gofd.support.assembly import scalar_type
from dolfinx_gofd.support.linalg import diagonal_of, multiply
from dolfinx_gofd.support.values import require_finite


class Properties(NamedTuple):
    """Whether a matrix is real and symmetric, and whether it looks positive semidefinite."""

    symmetric: bool
    positive: bool


def classify(jacobian: Jacobian, free: np.ndarray) -> Properties:
    """Probe a Jacobian on its free unknowns. What slips through, CG detects itself. Collective."""
    comm, epsilon = jacobian.components.comm, np.finfo(scalar_type(jacobian.components.W.mesh)).eps
    probe = free * np.random.default_rng(comm.rank).uniform(-1, 1, len(free))
    found = [_classify_coupling(jacobian, c, probe, epsilon) for c in jacobian.couplings]
    if jacobian.local is not None:
        found.append(_classify_local(jacobian.local, probe, free, epsilon))
    votes = np.array([(True, True), *found]).all(axis=0)
    return Properties(*np.all(comm.allgather(votes), axis=0).tolist())


def _classify_coupling(
    jacobian: Jacobian, coupling: Coupling, probe: np.ndarray, epsilon: float
) -> Properties:
    """It is symmetric if its two sides differ only by a real factor."""
    comm, test = jacobian.components.comm, coupling.test(probe)
    trial = coupling.scale * coupling.trial(probe)
    require_finite(comm, "The derivative of w in op(w, v)", trial)
    overlap, square = comm.allreduce(np.array([np.vdot(test, trial), np.vdot(test, test)]))
    factor = (overlap / square).real if square else 0.0
    rounding = 500 * epsilon * jacobian.components.largest(trial)
    symmetric = (abs(trial - factor * test.real) <= rounding).all()
    return Properties(symmetric and coupling.scheme.is_symmetric, factor >= 0)


def _classify_local(
    local: PETSc.Mat, probe: np.ndarray, free: np.ndarray, epsilon: float
) -> Properties:
    """Negative diffusion shows in the diagonal, and negative reaction in the sum of all entries."""
    image, mirrored = multiply(local, probe)[free], multiply(local, probe, transpose=True)[free]
    require_finite(local.comm.tompi4py(), "The bilinear form", image)
    diagonal, sums = diagonal_of(local)[free], multiply(local, np.ones(len(free)))[free]
    rounding = 500 * epsilon * (abs(diagonal) + abs(image))
    symmetric = (abs(image - mirrored) <= rounding).all() and not image.imag.any()
    # Above degree one, single rows of a mass matrix have negative sums too.
    total, size = local.comm.tompi4py().allreduce(np.array([sums.real.sum(), rounding.sum()]))
    positive = (diagonal.real >= 0).all() and total >= -size
    return Properties(symmetric, positive)
