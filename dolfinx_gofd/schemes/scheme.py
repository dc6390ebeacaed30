"""What every discretisation of the operator offers to the solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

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
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.weight import Weight
from dolfinx_gofd.schemes.zones import Lift, Sampler
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.machine import threads_per_rank
from dolfinx_gofd.support.ownership import Owner, collect_garbage, require_alive
from dolfinx_gofd.support.parallel import warn
from dolfinx_gofd.support.timing import timer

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
        is_symmetric: Whether ``product`` is.
        orders: If the order varies, its values at the dofs of degree one.
        follows_curves: Whether curved cells count as such, or as straight.
        weight: The factor between the unknowns and the solution, or None.
    """

    dofs: Dofs
    grid: Grid
    symbol: Symbol
    fixed: np.ndarray
    follows_curves = True
    is_symmetric = True
    orders: np.ndarray | None = None

    def __init__(
        self, V: fem.FunctionSpace, cells: Cells, kernel: Kernel, distributed: bool
    ) -> None:
        super().__init__()
        self.V, self.kernel, self.distributed = V, kernel, distributed
        self.cells, self.comm = cells, cells.comm
        self.threads = threads_per_rank(self.comm)
        self.weight: Weight | None = None
        self.is_advice_due = True
        collect_garbage(self.comm)

    # The operator

    @abstractmethod
    def product(self, unknowns: np.ndarray) -> np.ndarray:
        """((-Δ)^s u, v) for each test function, where u is zero outside the domain."""

    def product_transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``product``."""
        return self.product(values)

    @property
    def boundary(self) -> np.ndarray:
        """Whether each dof has the value of the exterior data."""
        return self.dofs.on_boundary[: self.dofs.owned] & (not self.kernel.regional)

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
    def image(self, values: np.ndarray, lift: Lift) -> np.ndarray:
        """The nodal values of (-Δ)^s u, given those of u and its exterior data."""

    def response(self, squares: np.ndarray, orders: np.ndarray | None = None) -> np.ndarray:
        """The discrete operator's symbol at values of |ξ|², and of the order if that varies."""
        return self.kernel.response(squares)

    @property
    def rough_diagonal(self) -> np.ndarray:
        """The diagonal to within a small factor, at little cost."""
        return linalg.diagonal_of(self.stand_in).real

    @cached_property
    def stand_in(self) -> PETSc.Mat:
        """The surrogate, without the fixed rows and columns. It belongs to the scheme."""
        return self._own(Constraints(self.fixed).restrict(self.create_surrogate("box")))

    def convolve(self, values: np.ndarray) -> np.ndarray:
        """Overwrite values on this rank's slab with their Toeplitz product, and return them."""
        require_alive(self)
        with timer("FFT product"):
            self._convolution.apply(values, values)
        return values

    # Data and local terms

    @abstractmethod
    def create_source(self, f: Source, beside_form: bool) -> Load | None:
        """(f, v), or None if that is an ordinary form. Beside a form, f is integrated like it."""

    @abstractmethod
    def create_zones(self, margin: int) -> Sampler:
        """The sampler of exterior data out to ``margin`` grid points beyond the grid."""

    @abstractmethod
    def lift_one(self) -> Lift:
        """The contribution of exterior data that equal one."""

    def create_spectral(self, form: ufl.Form) -> Assembler | None:
        """A form without derivatives for eigenvalue problems, or None if it is an ordinary one."""
        return None

    def advise(self) -> None:
        """Tell the user, once, if a solution with zero exterior data is likely to be poor."""

    def require_unmoved(self, strictly: bool) -> None:
        """Raise, or else warn, if the mesh has moved since the scheme was made."""
        if self.dofs.anywhere(self.V.mesh.geometry.x != self.cells.geometry):
            message = (
                "The mesh has moved since the operator was made, and the operator keeps the old "
                "domain. Make a new operator."
            )
            if strictly:
                raise ValueError(message)
            warn(message)

    def destroy(self) -> None:
        """Free the PETSc objects and the transforms' buffers."""
        super().destroy()
        vars(self).pop("_convolution", None)

    @cached_property
    def _convolution(self) -> Convolution:
        with timer("symbol"):
            shape = self.grid.shape
            return Convolution(self.symbol, shape, self.comm, self.distributed, self.threads)
