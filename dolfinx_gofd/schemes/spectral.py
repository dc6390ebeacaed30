"""The matrix M (M⁻¹ K + shift)^s, as a sum of about twenty shifted solves.

With L = K + shift · M, and λ^(s-1) ≈ Σ w / (λ + p) across the spectrum, it is

    Σ w L (L + p M)⁻¹ M = Σ w M (L + p M)⁻¹ L.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import override

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.checks import require_choice, require_order, require_real
from dolfinx_gofd._util.fem_tools import scalar_space
from dolfinx_gofd._util.ownership import Scratch, require_alive
from dolfinx_gofd._util.reporting import log, timer, warn
from dolfinx_gofd._util.values import require_same
from dolfinx_gofd.kernels.rational import approximate_power
from dolfinx_gofd.laplacian.multigrid import decouple
from dolfinx_gofd.laplacian.shifted import PencilHierarchy, ShiftedSolver
from dolfinx_gofd.mesh.assembly import assemble_mass, assemble_stiffness
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.mesh.parts import find_pieces, sum_over_parts
from dolfinx_gofd.schemes.base import Scheme

# The relative error of the rational approximation, and of each solve.
_TOLERANCE, _SOLVE_TOLERANCE = 1e-10, 1e-11
# Each end of the spectrum is estimated by this many powers, and then moved out by this factor.
_POWERS, _SAFETY = 6, 3


class SpectralScheme(Scheme):
    """The power s of shift - Δ, with the ``boundary`` condition "dirichlet" or "neumann".

    Attributes:
        spectrum: Bounds of the eigenvalues of M⁻¹ K, apart from those of the constants.
        poles: The poles p of the rational approximation.
        solvers: A solver with K + (shift + p) M for each pole.
        lowest: A solver with K + ``least_shift`` · M, which stands for a pole at zero.
        highest: A solver with M, which stands for a pole at infinity.
        masses: The integral of each owned basis function.
        is_floating: Whether each owned dof lies in a connected piece without a held boundary.
    """

    def __init__(self, V: fem.FunctionSpace, s: float, boundary: str, shift: float) -> None:
        require_same(V.mesh.comm, s=s, boundary=boundary, shift=shift)
        require_order(s)
        require_choice("boundary", boundary, ("dirichlet", "neumann"))
        require_real("shift", shift)
        if shift < 0:
            raise ValueError(f"shift must not be negative, but is {shift}.")
        with timer("mesh geometry"):
            super().__init__(scalar_space(V), cells := Cells(V.mesh, may_curve=True), float(s))
            self.dofs = dofs = Dofs(self.V, cells)
        self.fixed = self.boundary = dofs.on_boundary[: dofs.owned] & (boundary == "dirichlet")
        if not dofs.anywhere(~self.fixed):
            raise ValueError(
                "All dofs lie on the boundary, so there are no unknowns. Refine the mesh, or raise "
                "the degree."
            )
        with timer("stiffness and mass"):
            self._K, self._M = self._own(assemble_stiffness(dofs)), self._own(assemble_mass(dofs))
        self.shift, self.masses = shift, linalg.multiply(self._M, np.ones(dofs.owned)).real
        # The constants on pieces without a held boundary are eigenfunctions, and are taken apart.
        self._pieces = find_pieces(dofs)[: dofs.owned]
        self._count = int(dofs.largest(self._pieces)) + 1
        self.is_floating = self._sum_pieces(1.0 * self.fixed) == 0
        self._volumes = self._sum_pieces(self.masses)
        self.parts = self._pieces if not shift and dofs.anywhere(self.is_floating) else None

        for A in (self._K, self._M):
            decouple(A, self.fixed)
        with timer("shifted solvers"):
            self._hierarchy = self._own(
                PencilHierarchy(dofs, self._K, self._M, dofs.anywhere(self.fixed))
            )
            lower, upper = self.spectrum = self._bound_spectrum()
            ends = shift + lower, shift + upper
            self.poles, self._weights = approximate_power(s, *ends, _TOLERANCE)
            self.solvers = [
                self._own(ShiftedSolver(self._hierarchy, 1, shift + p)) for p in self.poles
            ]
        log(
            self.comm,
            f"{len(self.poles)} shifted solves span the eigenvalues {lower:.3g} to {upper:.3g}",
        )

    @override
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        require_alive(self)
        x = ~self.fixed * unknowns
        means = self._find_means(x)
        by_mass = linalg.multiply(self._M, x := x - means)
        by_stiffness = linalg.multiply(self._K, x) + self.shift * by_mass
        # Each solve takes the smaller of the two right-hand sides, and so has the smaller error.
        sizes = self.comm.allreduce(np.array([by_stiffness, by_mass]) @ x.conj()).real
        low, high = np.zeros((2, len(x)), by_mass.dtype)
        with timer("shifted solves"):
            for pole, weight, solver in zip(self.poles, self._weights, self.solvers, strict=True):
                total, b = (low, by_mass) if pole * sizes[1] < sizes[0] else (high, by_stiffness)
                total += weight * solver.solve(b, _SOLVE_TOLERANCE)
        low, high = (y - self._find_means(y) for y in (low, high))
        high += self.shift * low + self.shift**self.s * means
        return ~self.fixed * (linalg.multiply(self._K, low) + linalg.multiply(self._M, high))

    @cached_property
    @override
    def diagonal(self) -> np.ndarray:
        """To within a small factor: each exact entry would take a product."""
        stiffness, mass = self.diagonals
        return mass * self.evaluate_symbol(stiffness / mass)

    @override
    def evaluate_symbol(self, squares: np.ndarray, **local_parameters: np.ndarray) -> np.ndarray:
        return (self.shift + squares) ** self.s

    @override
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        require_alive(self)
        # The tangent to the power, at an eigenvalue on the scale of a few cells.
        touching = np.divide(*self.diagonals) / 10
        slopes = self.s * (self.shift + touching) ** (self.s - 1)
        surrogate, offsets = self._K.copy(), self.evaluate_symbol(touching) - slopes * touching
        linalg.scale_matrix(surrogate, slopes**0.5, slopes**0.5)
        with Scratch() as scratch:
            linalg.scale_matrix(mass := scratch(self._M.copy()), offsets**0.5, offsets**0.5)
            linalg.add_matrix(surrogate, 1, mass)
        return surrogate

    def apply(self, values: np.ndarray) -> np.ndarray:
        """The nodal values of the operator on a function."""
        if self.dofs.largest(values[self.fixed]) > 1e-3 * self.dofs.largest(values):
            raise ValueError(
                'Under boundary="dirichlet", w must vanish on the boundary. Subtract the harmonic '
                'extension of its boundary values, or use boundary="neumann".'
            )
        return ~self.fixed * self.highest.solve(self.product(values), _SOLVE_TOLERANCE)

    @cached_property
    def diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of K and of M, at the owned dofs."""
        return linalg.diagonal_of(self._K).real, linalg.diagonal_of(self._M).real

    def _bound_spectrum(self) -> tuple[float, float]:
        """Bounds of the eigenvalues of M⁻¹ K, apart from those of the constants."""
        self.highest = self._own(ShiftedSolver(self._hierarchy, 0, 1))
        upper = _SAFETY * self._estimate(self._K, partial(self.highest.solve, rtol=1e-2))
        size = math.dist(*self.cells.bounds(self.dofs.points))
        # The constants have this much energy from rounding. A little more keeps them regular.
        noise = self.dofs.largest(
            self.is_floating
            * np.finfo(float).eps
            * self._sum_pieces(self.diagonals[0])
            / self._volumes
        )
        self.least_shift = max(1e-6 / size**2, 10 * noise)
        self.lowest = self._own(ShiftedSolver(self._hierarchy, 1, self.least_shift))
        lower = self._estimate(self._M, partial(self.lowest.solve, rtol=1e-3)) / _SAFETY
        if noise > 1e-5 * (self.shift + lower):
            warn(
                "Some cells are so thin beside the domain that rounding may spoil the Neumann "
                "operator's lowest modes. Make them thicker."
            )
        return lower, upper

    def _estimate(self, A: PETSc.Mat, solve: Callable[[np.ndarray], np.ndarray]) -> float:
        """The Rayleigh quotient after some steps of the power method with a product and a solve."""
        x = ~self.fixed * np.random.default_rng(self.comm.rank).random(self.dofs.owned)
        for _ in range(_POWERS):
            x = ~self.fixed * solve(linalg.multiply(A, x - self._find_means(x))).real
            x = x / self.dofs.largest(x)
        x = x - self._find_means(x)
        energies = (self.comm.allreduce(x @ linalg.multiply(B, x).real) for B in (self._K, self._M))
        return next(energies) / next(energies)

    def _find_means(self, x: np.ndarray) -> np.ndarray:
        return self.is_floating * self._sum_pieces(self.masses * x) / self._volumes

    def _sum_pieces(self, values: np.ndarray) -> np.ndarray:
        """For each dof, the sum over its piece."""
        return sum_over_parts(self.comm, self._pieces, self._count, values)
