"""The multilevel preconditioner for a space of any degree and any basis.

An incomplete factorisation of a sparse stand-in treats the scale of the cells. The levels of
degree one treat all coarser scales.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd.laplacian.multigrid import choose_direct_solver
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.preconditioners.multilevel import AdditiveMultilevel, OperatorSum

# The share of the finest level's work that the smoother does.
_DONE = 0.5


class SmoothedMultilevel(Owner):
    """A smoother plus P B Pᵀ, where B is the sum over levels. Every method is collective.

    Args:
        P: The unknowns for each function of degree one.
        levels: B.
        dofs: The space. The smoother takes a Chebyshev step for each of its degrees.

    It takes ownership of ``P`` and ``levels``.
    """

    def __init__(self, P: PETSc.Mat, levels: AdditiveMultilevel, dofs: Dofs) -> None:
        super().__init__()
        self._P, self._levels = self._own(P), self._own(levels)
        self._coarse, self._correction = (self._own(P.createVecRight()) for _ in range(2))
        self._scales, self._scaled = (self._own(P.createVecLeft()) for _ in range(2))
        self._smoother: PETSc.KSP = None
        self._options, steps = ScopedOptions("gofd_smoother_"), dofs.degree
        self._options.defaults = choose_direct_solver(dofs) or {
            "ksp_type": "preonly" if steps == 1 else "chebyshev",
            "ksp_max_it": steps,
            "ksp_norm_type": "none",
            "ksp_chebyshev_esteig": "0,0.1,0,1.15",
            # From degree three on, cutting the couplings between ranks nearly doubles the work.
            "pc_type": "asm" if steps > 2 and P.comm.size > 1 else "bjacobi",
            "pc_asm_type": "basic",
            "sub_pc_type": "icc",
        }

    def update(self, operators: OperatorSum, local: PETSc.Mat | None) -> None:
        """Take new terms."""
        with Scratch() as scratch:
            (factor, first), *others = operators
            fine, coarse = scratch(first.sparse_approximation.copy()), None
            fine.scale(factor)
            for factor, other in others:
                linalg.add_matrix(fine, factor, other.sparse_approximation)
            if local is not None:
                linalg.add_matrix(fine, 1, scratch(_positive_part(local)))
                coarse = scratch(local.ptap(self._P))
            linalg.add_diagonal(fine, linalg.diagonal_of(fine) == 0)
            # Chebyshev's estimate of the spectrum would miss rows that are far heavier than the
            # rest, such as those of a penalty, and its polynomial could then turn negative.
            self._scales.array[:] = abs(linalg.diagonal_of(fine)) ** -0.5
            fine.diagonalScale(self._scales, self._scales)
            self._smoother = smoother = self._own(
                PETSc.KSP().create(fine.comm), replacing=self._smoother
            )
            smoother.setOptionsPrefix(self._options.prefix)
            smoother.setOperators(fine)
            with self._options.active():
                smoother.setFromOptions()
                smoother.getPC().setUp()
                smoother.setUpOnBlocks()
                smoother.setUp()
            self._levels.update(operators, coarse, _DONE)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the preconditioner times ``x``."""
        self._scaled.pointwiseMult(self._scales, x)
        self._smoother.solve(self._scaled, y)
        y.pointwiseMult(self._scales, y)
        self._P.multTranspose(x, self._coarse)
        self._levels.apply(self._coarse, self._correction)
        self._P.multAdd(self._correction, y, y)


def _positive_part(A: PETSc.Mat) -> PETSc.Mat:
    """The symmetric part of ``A``, without the rows and columns that have no positive diagonal."""
    diagonal = linalg.diagonal_of(A)
    turn = np.exp(-0.5j * np.angle(diagonal)) if np.iscomplexobj(diagonal) else diagonal > 0
    result = A.transpose(PETSc.Mat())
    linalg.add_matrix(result, 1, A)
    linalg.scale_matrix(result, turn / 2, turn)
    return result.realPart()
