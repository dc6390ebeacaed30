"""Zero-order forms, integrated with the grid's points instead of the mesh's quadrature.

The fractional term is a sum over grid points, which differs from the integral by a little
noise. A zero-order term that is summed over the same points cancels that noise exactly.

UFL cannot be evaluated at arbitrary points, so an integrand is first projected onto linear
functions in each cell, which respects subdomains and jumps between cells.
"""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd.assembly import assemble_vector, compile_form, create_function
from dolfinx_gofd.checks import same_space
from dolfinx_gofd.discretisation import Discretisation
from dolfinx_gofd.linalg import add_matrix, weighted_gram
from dolfinx_gofd.nodal import NodalReader
from dolfinx_gofd.overlay.transfer import Transfer
from dolfinx_gofd.ownership import Owner


def zero_order_part(form: ufl.Form) -> ufl.Form:
    """The cell integrals of ``form``, without the terms that differentiate its arguments."""
    cells = ufl.algorithms.expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
    return ufl.replace(cells, {g: ufl.zero(*g.ufl_shape) for g in _argument_gradients(cells)})


def is_zero_order(form: ufl.Form) -> bool:
    """Whether ``form`` is its own zero-order part."""
    return all(integral.integral_type() == "cell" for integral in form.integrals()) and not (
        _argument_gradients(ufl.algorithms.expand_derivatives(form))
    )


def require_zero_order(name: str, form: ufl.Form) -> None:
    """Raise unless the corrected scheme can integrate ``form``."""
    if not is_zero_order(form):
        raise ValueError(
            f'Under scheme="corrected", {name} may hold only dx integrals without derivatives of '
            "the trial and test functions: other terms change the solution's behaviour at the "
            'boundary. Use scheme="linear".'
        )


def _argument_gradients(form: ufl.Form) -> list[ufl.core.expr.Expr]:
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    return [g for g in gradients if ufl.algorithms.extract_arguments(g)]


class GridQuadrature(Owner):
    """Carries the integrands of zero-order forms to the grid. Every method is collective."""

    def __init__(self, parts: Discretisation) -> None:
        super().__init__()
        self.parts, self.reader = parts, NodalReader(parts)

    @cached_property
    def _space(self) -> fem.FunctionSpace:
        return fem.functionspace(self.parts.V.mesh, ("Discontinuous Lagrange", 1))

    @cached_property
    def _transfer(self) -> Transfer:
        return self._own(Transfer(self.parts.simplices, self.parts.grid, continuous=False))

    def compile(self, form: ufl.Form) -> fem.Form:
        """The integrand g of g v dx or g u v dx, ready for ``project``."""
        test, *trial = form.arguments()
        mapping = {test: ufl.TestFunction(self._space)} | {u: ufl.as_ufl(1.0) for u in trial}
        return compile_form(ufl.replace(form, mapping), self.parts.V.mesh)

    def project(self, integrand: fem.Form, bounded: bool = False) -> np.ndarray:
        """The values at the corners of each cell of the integrand's L2 projection.

        With ``bounded``, cells in which that would overshoot the range of the integrand, as at
        a jump, take weighted means instead. A positive coefficient then stays positive.
        """
        simplices, dim = self.parts.simplices, self.parts.simplices.dim
        moments = assemble_vector(integrand)[self._space.dofmap.list[: len(simplices.cells)]]
        means = moments * ((dim + 1) / simplices.volumes[:, None])
        values = (dim + 2) * means - means.sum(axis=1, keepdims=True)
        if bounded:
            lowest, highest = (
                simplices.comm.allreduce(np.fmin.reduce(x.ravel(), initial=np.inf), MPI.MIN)
                for x in (means.real, -means.real)
            )
            overshoots = ((values.real < lowest) | (values.real > -highest)).any(axis=1)
            values[overshoots] = means[overshoots]
        return values

    def at_grid(self, corners: np.ndarray) -> np.ndarray:
        """The values on this rank's slab of a function that is linear in each cell; a buffer."""
        return self._transfer.to_grid(corners.ravel())

    def create_mass(self, corners: np.ndarray | None = None) -> PETSc.Mat:
        """A new matrix of (c u, v), with c given at the cells' corners, or 1."""
        parts, simplices = self.parts, self.parts.simplices
        on_grid = 1.0 if corners is None else self.at_grid(corners)
        mass = parts.transfer.gram(parts.point_volume * on_grid)
        if stabilisation := parts.stabilisation:
            # What the grid does not see gets the mass, as it got the energy, of a hat function.
            ratio = (simplices.mass / simplices.stiffness)[: simplices.owned] ** parts.s
            if corners is not None:
                ratio = ratio * self._vertex_means(corners)
            unseen = weighted_gram(stabilisation.F, stabilisation.strength * ratio)
            add_matrix(mass, 1, unseen)
            unseen.destroy()
        return mass

    def _vertex_means(self, corners: np.ndarray) -> np.ndarray:
        simplices = self.parts.simplices
        means = simplices.sum_at_vertices(simplices.cells, corners.real)
        if np.iscomplexobj(corners):
            means = means + 1j * simplices.sum_at_vertices(simplices.cells, corners.imag)
        return (means / simplices.sum_at_vertices(simplices.cells, 1.0))[: simplices.owned]


class GridLoad:
    """A zero-order linear form, summed over the grid. Collective.

    Under the corrected scheme, a Function of V that vanishes on the boundary, such as the last
    time step, is read as the weighted function with its nodal values. Read as P1 it would lose
    its boundary layer at every step. The form is linearised about the P1 reading to do so.
    """

    def __init__(self, quadrature: GridQuadrature, form: ufl.Form) -> None:
        self._quadrature, self._form = quadrature, form
        self._integrand = quadrature.compile(form)
        parts = quadrature.parts
        functions = form.coefficients() if parts.weight else ()
        self._nodal = [w for w in functions if same_space(w.function_space, parts.V)]
        self._slopes: dict[int, tuple[fem.Form, fem.Form] | None] = {}

    def assemble(self) -> np.ndarray:
        """The owned entries of the load vector."""
        quadrature, parts = self._quadrature, self._quadrature.parts
        corners = quadrature.project(self._integrand)
        weighted = 0.0
        for w in self._nodal:
            factor = quadrature.reader.try_to_read(w)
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
