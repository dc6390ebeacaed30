"""Checks of function spaces and Functions. Each raises on all ranks or on none."""

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem

_SIMPLICES = ("interval", "triangle", "tetrahedron")


def require_p1(V: fem.FunctionSpace) -> None:
    """Raise unless ``V`` is a scalar, continuous, piecewise linear space on simplices."""
    remedy = 'Use dolfinx.fem.functionspace(msh, ("Lagrange", 1)).'
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}. {remedy}")
    if V.mesh.topology.cell_name() not in _SIMPLICES:
        raise ValueError(
            f"The mesh has {V.mesh.topology.cell_name()} cells, but only simplices (intervals, "
            "triangles, tetrahedra) are supported. Generate it with those; read_mesh splits "
            "quadrilaterals."
        )
    element = V.ufl_element()
    if element.reference_value_shape != () or not is_p1(element):
        raise ValueError(f"V must be a scalar, continuous P1 space, not {element}. {remedy}")
    if len(V.component()):
        raise ValueError("V is a subspace of another space. Use V.collapse()[0].")


def require_lagrange(V: fem.FunctionSpace) -> None:
    """Raise unless ``V`` is a continuous Lagrange space, scalar or with like components."""
    remedy = 'Use dolfinx.fem.functionspace(msh, ("Lagrange", degree)).'
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a FunctionSpace, not {type(V).__name__}. {remedy}")
    element = V.ufl_element()
    if element.is_mixed:
        raise ValueError("V is a mixed space. Make an operator for each part, from V.sub(i).")
    if (
        not _is_lagrange(element)
        or element.is_symmetric
        or not element.basix_element.interpolation_is_identity
    ):
        raise ValueError(f"V must be a continuous Lagrange space, not {element}. {remedy}")


def scalar_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space itself, or a new one with the element of its components. Collective."""
    return fem.functionspace(V.mesh, V.ufl_element().sub_elements[0]) if V.value_shape else V


def is_p1(element: ufl.AbstractFiniteElement) -> bool:
    """Whether an element, or each of its components, is continuous and linear on a simplex."""
    return _is_lagrange(element) and element.degree == 1 and element.cell_type.name in _SIMPLICES


def _is_lagrange(element: ufl.AbstractFiniteElement) -> bool:
    is_special = element.is_mixed or element.is_quadrature or element.is_custom_element
    return (
        not is_special
        and element.element_family == basix.ElementFamily.P
        and not element.discontinuous
    )


def require_function(V: fem.FunctionSpace, u: fem.Function, name: str) -> None:
    """Raise unless ``u`` is a Function with the dofs of ``V``, of a type that PETSc can hold."""
    if not isinstance(u, fem.Function):
        raise TypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}.")
    if not same_space(u.function_space, V):
        raise ValueError(
            f"{name} is not in the operator's space: its mesh or element differs. "
            "Interpolate it into op.V."
        )
    require_petsc_can_hold(name, u)


def require_solution(V: fem.FunctionSpace, u: fem.Function) -> None:
    """Raise unless ``u`` can receive a solution in ``V``."""
    require_function(V, u, "u")
    if not np.can_cast(PETSc.ScalarType, u.dtype, "same_kind"):
        raise TypeError("u is real, but PETSc is complex. Create it with the default dtype.")


def require_petsc_can_hold(name: str, u: fem.Function) -> None:
    """Raise if ``u`` is complex and PETSc is not."""
    if not np.can_cast(u.dtype, PETSc.ScalarType, "same_kind"):
        raise TypeError(f"{name} is complex, but PETSc is real. Use a complex DOLFINx build.")


def is_clone(W: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Whether one space is a clone of the other, as far as this rank has cells to tell by."""
    return W is not V and np.may_share_memory(W.dofmap.list, V.dofmap.list)


def same_space(W: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    """Whether ``W`` has the mesh, the element and, on every rank, the dof numbers of ``V``."""
    if W.mesh.ufl_domain() is not V.mesh.ufl_domain() or W.ufl_element() != V.ufl_element():
        return False
    return W is V or V.mesh.comm.allreduce(np.array_equal(W.dofmap.list, V.dofmap.list), MPI.LAND)
