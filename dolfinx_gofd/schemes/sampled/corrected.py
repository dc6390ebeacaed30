"""The sampled scheme with a weighted basis and a corrected lattice."""

from collections.abc import Callable
from typing import override

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.lattice.grid import slab_planes
from dolfinx_gofd.schemes.sampled.correction import correct_diagonal, turn_axes
from dolfinx_gofd.schemes.sampled.grid_forms import is_zero_order
from dolfinx_gofd.schemes.sampled.nodal import NodalReader
from dolfinx_gofd.schemes.sampled.scheme import SampledScheme
from dolfinx_gofd.schemes.sampled.spacing import automatic_spacing
from dolfinx_gofd.schemes.sampled.stabilisation import Stabilisation
from dolfinx_gofd.schemes.sampled.weight import Weight
from dolfinx_gofd.schemes.scheme import Assembler, Load, Source
from dolfinx_gofd.schemes.zones import Lift, Zones
from dolfinx_gofd.support.assembly import assign, create_function
from dolfinx_gofd.support.spaces import same_space
from dolfinx_gofd.support.timing import timer
from dolfinx_gofd.support.values import is_callback, is_scalar

# The stabilisation's strength at the boundary unknowns. They see few grid points, so they need
# some; but Q extrapolates there, so much would cost accuracy.
_BOUNDARY_STRENGTH = 1e-3
_NO_EXTERIOR = (
    'scheme="corrected" needs u = 0 outside the domain. Use scheme="linear" with exterior data.'
)


class CorrectedScheme(SampledScheme):
    """The operator h^(d-2s) Iᵀ (A_FD + c) I + Fᵀ W F, where I carries the weight."""

    @override
    def create_source(self, f: Source, beside_form: bool) -> Load:
        if is_scalar(f) or is_callback(f):
            return super().create_source(f, beside_form=False)
        return self.create_load("f", ufl.inner(f, ufl.TestFunction(self.V)) * ufl.dx)

    @override
    def create_zones(self, margin: int) -> Zones:
        raise ValueError(_NO_EXTERIOR)

    @override
    def lift_one(self) -> Lift:
        raise ValueError(_NO_EXTERIOR)

    @override
    def create_load(self, name: str, form: ufl.Form) -> Load:
        require_zero_order(name, form)
        return GridLoad(self, form).assemble

    @override
    def create_assembler(self, name: str, form: ufl.Form) -> Assembler:
        require_zero_order(name, form)
        integrand = self.quadrature.compile(form)
        return lambda: self.create_mass(self.quadrature.project(integrand, True))

    @override
    def create_potential(self, a: ufl.Form) -> Callable[[], tuple[PETSc.Mat, float]]:
        require_zero_order("a", a)
        return super().create_potential(a)

    @override
    def create_residual(self, F: ufl.Form) -> Load:
        raise ValueError(
            'NonlinearProblem does not support scheme="corrected". Use scheme="linear".'
        )

    @override
    def read(self, u: fem.Function, name: str, strict: bool = True) -> np.ndarray:
        super().read(u, name)
        return self.reader.read(u, name, strict)

    @override
    def write(self, unknowns: np.ndarray, u: fem.Function) -> None:
        assign(u, self._weight.at_vertices * unknowns)
        self.reader.remember(u, unknowns)

    @override
    def express(self, u: fem.Function) -> tuple[fem.Function, ufl.core.expr.Expr]:
        factor = create_function(self.V, "factor")
        return factor, self.weight * factor

    def _automatic_spacing(self) -> float:
        return automatic_spacing(self.cells, self.kernel.s, corrected=True)

    def _axes(self) -> np.ndarray:
        return turn_axes(self.cells.axes, self.boundary)

    def _stabilise(self, share: np.ndarray, weighted: bool = True) -> Stabilisation | None:
        outer = self.dofs.on_boundary[: self.dofs.owned] & ~self.fixed
        return super()._stabilise(np.maximum(share, _BOUNDARY_STRENGTH * outer), weighted)

    def _correct(self) -> None:
        laplacian, boundary = self.laplacian, self.boundary
        with timer("weight"):
            self._weight = Weight(self.dofs, boundary, laplacian, self.kernel.s)
            on_grid = self._weight.at_grid(self.grid, self.transfer)
            self.transfer.scale_rows(on_grid)
        self.nodal_scale = self._weight.typical
        self.weight, self.reader = self._weight.expression, NodalReader(self.dofs, self._weight)
        self.fixed = self.nodal_scale == 0

        with timer("boundary correction"):
            inside = on_grid > 0
            planes = slab_planes(self.grid.shape, self.comm)
            correction = correct_diagonal(self.kernel.s, self.grid, boundary, planes, inside)
            # A_FD's off-diagonal entries are negative, so this bound keeps the sum diagonally
            # dominant on the domain, and hence definite, whatever the geometry.
            row_sums = self.lattice_product(inside.astype(float))
            points = np.flatnonzero(correction)
            self.correction = (points, np.maximum(correction[points], -0.9 * row_sums[points]))


def require_zero_order(name: str, form: ufl.Form) -> None:
    """Raise unless the corrected scheme can integrate ``form``."""
    if not is_zero_order(form):
        raise ValueError(
            f'Under scheme="corrected", {name} may hold only dx integrals without derivatives of '
            "the trial and test functions: other terms change the solution's behaviour at the "
            'boundary. Use scheme="linear".'
        )


class GridLoad:
    """A zero-order linear form, summed over the grid. Collective.

    Under the corrected scheme, a Function of V that vanishes on the boundary, such as the last
    time step, is read as the weighted function with its nodal values. Read as P1 it would lose
    its boundary layer at every step. The form is linearised about the P1 reading to do so.
    """

    def __init__(self, parts: CorrectedScheme, form: ufl.Form) -> None:
        self._parts, self._form = parts, form
        self._quadrature = quadrature = parts.quadrature
        self._integrand = quadrature.compile(form)
        functions = form.coefficients()
        self._nodal = [w for w in functions if same_space(w.function_space, parts.V)]
        self._slopes: dict[int, tuple[fem.Form, fem.Form] | None] = {}

    def assemble(self) -> np.ndarray:
        """The owned entries of the load vector."""
        quadrature, parts = self._quadrature, self._parts
        corners = quadrature.project(self._integrand)
        weighted = 0.0
        for w in self._nodal:
            factor = parts.reader.try_to_read(w)
            if factor is None or (forms := self._linearise(w)) is None:
                continue
            slope, linear_part = quadrature.project(forms[0], True), quadrature.project(forms[1])
            smooth = np.isfinite(slope + linear_part).all(axis=1, keepdims=True)
            corners -= np.where(smooth, linear_part, 0)
            weighted += quadrature.at_grid(np.where(smooth, slope, 0)) * parts.transfer.to_grid(
                factor
            )
        return parts.point_volume * parts.transfer.from_grid(quadrature.at_grid(corners) + weighted)

    def _linearise(self, w: fem.Function) -> tuple[fem.Form, fem.Form] | None:
        """The integrands ∂g/∂w and w ∂g/∂w."""
        if w.count() not in self._slopes:
            one = create_function(w.function_space)
            one.x.array[:] = 1
            slope = ufl.algorithms.expand_derivatives(ufl.derivative(self._form, w, one))
            product = ufl.Form([i.reconstruct(w * i.integrand()) for i in slope.integrals()])
            compile_ = self._quadrature.compile
            self._slopes[w.count()] = (
                None if slope.empty() else (compile_(slope), compile_(product))
            )
        return self._slopes[w.count()]
