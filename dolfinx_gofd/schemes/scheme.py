"""What every discretisation of the operator offers to the solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.geometry.cells import Cells
from dolfinx_gofd.geometry.dofs import Dofs
from dolfinx_gofd.lattice.convolution import Convolution, Symbol
from dolfinx_gofd.lattice.grid import Grid
from dolfinx_gofd.lattice.kernels import Kernel
from dolfinx_gofd.multilevel.levels import Preconditioner
from dolfinx_gofd.schemes.zones import Lift, Zones
from dolfinx_gofd.support.assembly import assemble_matrix, assemble_vector, assign, compile_form
from dolfinx_gofd.support.machine import threads_per_rank
from dolfinx_gofd.support.ownership import Owner, collect_garbage, require_alive
from dolfinx_gofd.support.spaces import require_function
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import require_finite

type Source = complex | fem.Constant | Callable | fem.Function | ufl.core.expr.Expr
# Collective functions that assemble a term from the current values of its data.
type Load = Callable[[], np.ndarray]
type Assembler = Callable[[], PETSc.Mat]


class Scheme(Owner, ABC):
    """The operator on the unknowns of one scalar space. Every method is collective.

    Arrays over dofs hold the owned ones. Matrices carry no boundary conditions, and belong to
    the caller.

    Attributes:
        dofs: The space's dofs.
        grid: The overlay grid.
        symbol: The Toeplitz matrix on the grid.
        fixed: Whether each dof takes its value from the exterior data, and is no unknown.
        weight: The UFL factor between the unknowns and the solution.
    """

    dofs: Dofs
    grid: Grid
    symbol: Symbol
    fixed: np.ndarray

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, distributed: bool) -> None:
        super().__init__()
        self.V, self.kernel, self.distributed = V, kernel, distributed
        with timer("mesh geometry"):
            self.cells = Cells(V.mesh)
        self.comm = self.cells.comm
        self.threads = threads_per_rank(self.comm)
        self.weight: ufl.core.expr.Expr = ufl.as_ufl(1.0)
        collect_garbage(self.comm)

    # The operator

    @abstractmethod
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        """((-Δ)^s u, v) for each test function, where u is zero outside the domain."""

    @property
    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The diagonal of ``product``."""

    @abstractmethod
    def create_surrogate(self, pattern: str) -> PETSc.Mat:
        """A sparse approximation of ``product``."""

    @abstractmethod
    def create_multilevel(self) -> Preconditioner:
        """A preconditioner whose iterations hardly grow with the mesh."""

    @abstractmethod
    def create_transfer(self) -> PETSc.Mat:
        """The matrix from the unknowns to the grid."""

    @abstractmethod
    def image(self, unknowns: np.ndarray) -> np.ndarray:
        """The nodal values of (-Δ)^s u."""

    def convolve(self, values: np.ndarray, result: np.ndarray) -> None:
        """Set ``result``, which may be ``values``, to the Toeplitz product on this rank's slab."""
        require_alive(self)
        with timer("FFT product"):
            self._convolution.apply(values, result)

    # Data and local terms

    @abstractmethod
    def create_source(self, f: Source, beside_form: bool) -> Load:
        """(f, v). A source that stands beside a bilinear form must be integrated like it."""

    @abstractmethod
    def create_zones(self, margin: int) -> Zones:
        """The sampler of exterior data out to ``margin`` grid points beyond the grid."""

    def lift_one(self) -> Lift:
        """The contribution of exterior data that equal one."""
        return Lift(1.0 * self.fixed, self.product(self.fixed - 1.0))

    def create_load(self, name: str, form: ufl.Form) -> Load:
        """A linear form on the unknowns."""
        return partial(assemble_vector, compile_form(form, self.V.mesh))

    def create_assembler(self, name: str, form: ufl.Form) -> Assembler:
        """A bilinear form on the unknowns."""
        compiled = compile_form(form, self.V.mesh)
        return partial(assemble_matrix, compiled, self.comm, fem.create_matrix(compiled))

    def create_residual(self, F: ufl.Form) -> Load:
        """A linear form that depends on the solution."""
        return self.create_load("F", F)

    @abstractmethod
    def create_mass(self) -> PETSc.Mat:
        """The mass matrix for eigenvalue problems."""

    @abstractmethod
    def create_potential(self, a: ufl.Form) -> Callable[[], tuple[PETSc.Mat, float]]:
        """Gives ``a`` plus a multiple of that mass, such that no potential is negative."""

    # Between unknowns and Functions

    def read(self, u: fem.Function, name: str, strict: bool = True) -> np.ndarray:
        """The unknowns for a Function. Unless ``strict``, boundary values may be lost."""
        require_function(self.V, u, name)
        values = u.x.array[: self.dofs.owned].astype(PETSc.ScalarType)
        require_finite(self.comm, name, values)
        return values

    def write(self, unknowns: np.ndarray, u: fem.Function) -> None:
        """Give ``u`` the nodal values of the solution with these unknowns."""
        assign(u, unknowns)

    def express(self, u: fem.Function) -> tuple[fem.Function, ufl.core.expr.Expr]:
        """A Function for the unknowns of the solution ``u``, and the solution in terms of it."""
        return u, u

    def destroy(self) -> None:
        """Free the PETSc objects and the transforms' buffers."""
        super().destroy()
        vars(self).pop("_convolution", None)

    @cached_property
    def _convolution(self) -> Convolution:
        with timer("symbol"):
            shape = self.grid.shape
            return Convolution(self.symbol, shape, self.comm, self.distributed, self.threads)
