"""A multilevel preconditioner whose iterations hardly grow with the mesh.

The operator is spectrally equivalent to the s-th power of the pencil (K, M) of P1 stiffness
and mass matrices. GAMG's hierarchy for K splits the spectrum into bands, and within a band
that power is close to the diagonal diag(K)^s diag(M)^(1-s). So the inverse is approximated by
a sum over levels, Σ P_l R_l P_lᵀ, with sparse matrices R_l. This is an additive multilevel
preconditioner, of the BPX type.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Protocol

from petsc4py import PETSc

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.linalg import diagonal_of, multiply, scale_matrix
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.laplacian.multigrid import Multigrid
from dolfinx_gofd.schemes.base import SymbolFunction

# One more Jacobi step on GAMG's interpolations keeps each level within its own band.
_SMOOTHING = 0.6
# R_l is a linear polynomial in the level's matrix, with this slope...
_SLOPE = 0.5
# ...cut down where its off-diagonal entries would add up to more than this. So it is definite.
_DOMINANCE = 0.9
# A level's least weight, where the finer ones have nearly done its work.
_LEAST_SHARE = 0.02
_LARGEST_DENSE_LEVEL = 500


class OperatorSymbol(Protocol):
    """What a preconditioner needs to know of a discrete operator."""

    local_parameters: dict[str, np.ndarray]

    def evaluate_symbol(self, squares: np.ndarray, **local_parameters: np.ndarray) -> np.ndarray:
        """Return its symbol at values of |ξ|², and perhaps of its local parameters."""

    @property
    def sparse_approximation(self) -> PETSc.Mat:
        """A sparse matrix that matches it on the scale of the cells."""


# Operators on one space, each with a factor that is not negative.
type OperatorSum = Sequence[tuple[float, OperatorSymbol]]


class Preconditioner(Protocol):
    """An approximate inverse of fractional terms plus a local one, on the free unknowns."""

    def update(self, operators: OperatorSum, local: PETSc.Mat | None) -> None:
        """Take new terms."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the preconditioner times ``x``."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


class AdditiveMultilevel(Owner):
    """The preconditioner for a space of degree one. Collective throughout.

    Args:
        multigrid: The hierarchy of the space's Laplacian.
        kernel: The operator's kernel.
        seen_mass: The mass matrix as the operator sees it, if that differs from the mesh's.
    """

    def __init__(
        self,
        multigrid: Multigrid,
        kernel: Kernel,
        seen_mass: PETSc.Mat | None = None,
    ) -> None:
        super().__init__()
        self._interpolations, stiffnesses = multigrid.hierarchy()
        with Scratch() as scratch:
            masses = self._on_levels(scratch(multigrid.create_mass()), scratch)
            seen = masses
            if seen_mass is not None:
                seen = self._on_levels(seen_mass, scratch)
            self._levels = [
                self._own(_Level(K, M, seen_here, kernel.s, is_finest=K is multigrid.K))
                for K, M, seen_here in zip(stiffnesses, masses, seen, strict=True)
            ]
            self._coarsest = None
            if self._interpolations and masses[-1].getSize()[0] <= _LARGEST_DENSE_LEVEL:
                self._coarsest = _Spectrum(stiffnesses[-1], masses[-1])
        for level, P in zip(self._levels, self._interpolations, strict=False):
            level.connect(P)

    def update(self, operators: OperatorSum, local: PETSc.Mat | None, done: float = 0.0) -> None:
        """Weigh the levels for new terms, beside a smoother that has ``done`` part of the work."""
        local_parameters = [part.local_parameters for _, part in operators]

        def evaluate_symbol(squares: np.ndarray, is_nodal: bool = True) -> np.ndarray:
            symbols = (
                c * part.evaluate_symbol(squares, **(own if is_nodal else {}))
                for (c, part), own in zip(operators, local_parameters, strict=True)
            )
            return sum(symbols, 0 * squares)

        with Scratch() as scratch:
            terms = [None] * len(self._levels)
            if local is not None:
                terms = self._on_levels(local, scratch)
            finer = np.array(np.inf)
            for level, term in zip(self._levels, terms, strict=True):
                if level is self._levels[-1] and self._coarsest:
                    uniform = partial(evaluate_symbol, is_nodal=False)
                    level.set(self._coarsest.invert(uniform, term, finer))
                    if any(local_parameters):
                        # Its spectrum ignores the local parameters, so each row needs a factor.
                        level.weigh(
                            level.energy(uniform) / level.energy(evaluate_symbol).clip(1e-300)
                        )
                    else:
                        level.weigh(np.ones(len(level.mass)))
                    return
                energy = level.energy(evaluate_symbol) + (
                    0 if term is None else abs(diagonal_of(term))
                )
                energy = np.where(energy > 0, energy, level.mass)
                if done and level is self._levels[0]:
                    finer = energy / level.mass / done
                # A mode gets the weights of its own level and all finer ones, so they telescope.
                level.weigh(np.maximum(1 - energy / level.mass / finer, _LEAST_SHARE) / energy)
                if level is not self._levels[-1]:
                    finer = level.restrict_ratio(energy)
                    local_parameters[:] = [
                        {name: level.restrict_ratio(x * level.mass) for name, x in own.items()}
                        for own in local_parameters
                    ]

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the preconditioner times ``x``."""
        levels = self._levels
        levels[0].r.array[:] = x.array_r
        pairs = list(itertools.pairwise(levels))
        for fine, coarse in pairs:
            fine.P.multTranspose(fine.r, coarse.r)
        for level in levels:
            level.smooth()
        for fine, coarse in reversed(pairs):
            fine.P.multAdd(coarse.z, fine.z, fine.z)
        y.array[:] = levels[0].z.array_r

    def _on_levels(self, A: PETSc.Mat, scratch: Scratch) -> list[PETSc.Mat]:
        matrices = [A]
        for P in self._interpolations:
            matrices.append(scratch(A := A.ptap(P)))
        return matrices


class _Level(Owner):
    """One level's matrix R, its interpolation P from the next coarser one, and work vectors."""

    def __init__(
        self, K: PETSc.Mat, M: PETSc.Mat, seen: PETSc.Mat, s: float, is_finest: bool
    ) -> None:
        super().__init__()
        self._K, self._stiffness = K, diagonal_of(K).real
        self.mass = diagonal_of(M).real
        self._seen = np.maximum(self.mass, abs(diagonal_of(seen)))
        self.r, self.z, self._roots = (self._own(K.createVecLeft()) for _ in range(3))

        # Between K and M, each with unit diagonal, the blend follows the order.
        self._shape = shape = self._own(M.copy())
        ratios = np.sqrt((s**-0.5 - 1) * self._stiffness / self.mass)
        scale_matrix(shape, ratios, ratios)
        patterns = PETSc.Mat.Structure
        shape.axpy(1, K, patterns.SAME if is_finest else patterns.UNKNOWN)
        scale_matrix(shape, -_SLOPE * s**0.5 * self._stiffness**-0.5, self._stiffness**-0.5)
        shape.shift(_SLOPE)
        cut = np.sqrt(_DOMINANCE / np.maximum(linalg.absolute_sums(shape), _DOMINANCE))
        scale_matrix(shape, cut, cut)
        shape.shift(1)

    def energy(self, evaluate_symbol: SymbolFunction) -> np.ndarray:
        return evaluate_symbol(self._stiffness / self.mass) * self._seen

    def connect(self, P: PETSc.Mat) -> None:
        self.P = self._own(self._K.matMult(P))
        scale_matrix(self.P, -_SMOOTHING / self._stiffness, None)
        self.P.axpy(1, P, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._squares = self._own(linalg.map_entries(P, lambda values: abs(values) ** 2))

    def restrict_ratio(self, energy: np.ndarray) -> np.ndarray:
        """The mean of energy over mass under each coarse basis function."""
        return (
            multiply(self._squares, energy, True) / multiply(self._squares, self.mass, True)
        ).real

    def weigh(self, weights: np.ndarray) -> None:
        self._roots.array[:] = np.sqrt(weights)

    def set(self, shape: PETSc.Mat) -> None:
        self._shape = self._own(shape, replacing=self._shape)

    def smooth(self) -> None:
        """Set z to R r, where R is the shape between the roots of the weights. This spoils r."""
        self.r.pointwiseMult(self.r, self._roots)
        self._shape.mult(self.r, self.z)
        self.z.pointwiseMult(self.z, self._roots)


class _Spectrum:
    """The eigenvectors of the coarsest pencil, on every rank."""

    def __init__(self, K: PETSc.Mat, M: PETSc.Mat) -> None:
        self._comm, self._rows = K.comm.tompi4py(), slice(*K.getOwnershipRange())
        values, self._vectors = scipy.linalg.eigh(self._gather(K), self._gather(M))
        self._squares = np.abs(values)

    def invert(
        self, evaluate_symbol: SymbolFunction, local: PETSc.Mat | None, finer: np.ndarray
    ) -> PETSc.Mat:
        """The level's matrix R, given the energy over mass of the next finer level."""
        U, symbol = self._vectors, evaluate_symbol(self._squares)
        if local is not None:
            symbol = symbol + np.abs(np.sum(U * (self._gather(local) @ U), axis=0))
        # All factors may be zero, as before a first time step. The mass then stands in.
        symbol = np.where(symbol > 0, symbol, 1.0)
        done = symbol / np.median(np.concatenate(self._comm.allgather(finer)))
        R = scipy.sparse.csr_array(
            U[self._rows] * np.maximum(1 - done, _LEAST_SHARE) / symbol @ U.T
        )
        return linalg.create_matrix(self._comm, R.shape[0], R.indptr, R.indices, R.data)

    def _gather(self, A: PETSc.Mat) -> np.ndarray:
        starts, columns, values = A.getValuesCSR()
        rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, A.getSize()[1]))
        dense = np.vstack(self._comm.allgather(rows.toarray()))
        return dense if dense.imag.any() else dense.real
