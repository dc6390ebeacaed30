"""All that differs between the versions of DOLFINx, or that a library keeps private."""

from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.requirements import DOLFINX_VERSION

_IS_0_10 = DOLFINX_VERSION < (0, 11)


def cell_nodes(msh: mesh.Mesh) -> np.ndarray:
    """Return each cell's rows of ``msh.geometry.x``, with the shape ``(cells, nodes a cell)``."""
    return msh.geometry.dofmap if _IS_0_10 else msh.geometry.dofmaps[0]


def coordinate_element(msh: mesh.Mesh) -> fem.CoordinateElement:
    """Return the element that maps the reference cell to each cell of a mesh."""
    return msh.geometry.cmap if _IS_0_10 else msh.geometry.cmaps[0]


def create_ghosting_partitioner() -> Callable:
    """Return a partitioner that gives each rank the cells across its facets as ghosts."""
    if _IS_0_10:
        return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet)
    cells_at_a_facet = 2
    return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, cells_at_a_facet)


def create_identity_map(msh: mesh.Mesh) -> mesh.EntityMap:
    """Return the map between the cells of two meshes that share the topology of ``msh``."""
    topology = msh.topology
    cells = np.arange(len(cell_nodes(msh)), dtype=np.int32)
    identity = mesh.entity_map(topology, topology, topology.dim, cells)
    return mesh.EntityMap(identity) if _IS_0_10 else identity


def is_real(element: ufl.AbstractFiniteElement) -> bool:
    """Return whether an element is that of a real space, which has one value on the whole mesh."""
    return not _IS_0_10 and element.is_real


def refuse_foreign_real_space(V: fem.FunctionSpace) -> None:
    """Raise if ``V`` is a real space from another package, such as scifem.

    Such a space claims to be piecewise constant, but all its cells share one dof.
    """
    topology = V.mesh.topology
    is_shared = V.dofmap.index_map.size_global == 1 < topology.index_map(topology.dim).size_global
    if not is_shared or V.ufl_element().embedded_superdegree > 0 or is_real(V.ufl_element()):
        return
    remedy = "Make it with fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell()))."
    if _IS_0_10:
        raise ValueError(
            f"A real space needs DOLFINx 0.11, but this is 0.10. Upgrade DOLFINx. {remedy}"
        )
    raise ValueError(f"This real space is not one of DOLFINx's own. {remedy}")


def create_space_of_constants(msh: mesh.Mesh, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Return a space whose scalar basis functions are constant in each cell, and add up to one.

    It is the real space of that shape, or in DOLFINx 0.10 the piecewise constant one. Collective.
    """
    cell, dtype = msh.basix_cell(), msh.geometry.x.dtype
    if not _IS_0_10:
        return fem.functionspace(msh, basix.ufl.real_element(cell, shape, dtype=dtype))
    # FFCx refuses an element that calls itself discontinuous in an integral over vertices.
    dg = basix.create_element(basix.ElementFamily.P, cell, 0, discontinuous=True)
    element = basix.ufl.custom_element(
        cell, (), dg.wcoeffs, dg.x, dg.M, 0, dg.map_type, dg.sobolev_space, False, 0, 0, dtype=dtype
    )
    return fem.functionspace(msh, basix.ufl.blocked_element(element, shape) if shape else element)


def space_of_condition(bc: fem.DirichletBC, W: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return the space of a condition, as far as ``W.contains`` needs it."""
    if isinstance(bc.function_space, fem.FunctionSpace):
        return bc.function_space
    # Up to 0.11, DOLFINx gives only the compiled core.
    return fem.FunctionSpace(W.mesh, W.ufl_element(), bc.function_space)


def mark_changed(u: fem.Function) -> None:
    """Tell the PETSc Vec of ``u`` that its values are new, or it would keep a stale norm."""
    # Asking for petsc_vec would create it, and make the Function's destructor collective.
    vector = getattr(u.x, "_petsc_x", None)
    if vector is not None:
        vector.stateIncrease()


def petsc_traceback(error: PETSc.Error | SystemError) -> list[str]:
    """Return the lines that PETSc recorded for an error: its calls, and its message."""
    return getattr(error, "_traceback", [])


def with_operands(expression: ufl.core.expr.Expr, operands: Sequence) -> ufl.core.expr.Expr:
    """Return the outermost operation of a UFL expression, applied to other operands."""
    return expression._ufl_expr_reconstruct_(*operands)


def with_corners(old: mesh.Mesh, corners: np.ndarray, ufl_id: int | None = None) -> mesh.Mesh:
    """Return a mesh with the same topology, and straight simplices. Collective.

    Args:
        old: The mesh.
        corners: The new cells' coordinates, with the shape ``(cells, vertices a cell, 3)``.
        ufl_id: With that of the old mesh, forms on that one can be compiled for the new one.
    """
    element = old.ufl_domain().ufl_coordinate_element()
    reference = element.basix_element.points
    barycentric = np.column_stack([1 - reference.sum(axis=1), reference])
    x = old.geometry.x.copy()
    x[cell_nodes(old)] = barycentric @ corners
    numbering = old.geometry.index_map(), cell_nodes(old), old.geometry.input_global_indices
    return _with_geometry(old, ufl.Mesh(element, ufl_id), x, *numbering)


def with_quadratic_cells(old: mesh.Mesh) -> mesh.Mesh:
    """Return a mesh with the same topology, and its cells interpolated to degree 2. Collective."""
    if not _IS_0_10:
        return fem.interpolate_geometry(old, fem.coordinate_element(old.topology.cell_type, 2))
    dtype = old.geometry.x.dtype
    element = basix.ufl.element("Lagrange", old.basix_cell(), 2, dtype=dtype)
    V = fem.functionspace(old, element)
    index_map = V.dofmap.index_map
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    domain = ufl.Mesh(basix.ufl.blocked_element(element, (old.geometry.dim,)))
    x = V.tabulate_dof_coordinates()
    return _with_geometry(old, domain, x, index_map, V.dofmap.list, numbers)


def _with_geometry(
    old: mesh.Mesh,
    domain: ufl.Mesh,
    x: np.ndarray,
    index_map: Any,
    nodes: np.ndarray,
    input_numbers: np.ndarray,
) -> mesh.Mesh:
    """Return a mesh with the topology of ``old``, and the cells ``x[nodes]``.

    DOLFINx has no public way to join a topology and a geometry. A mesh built afresh might number
    its facets differently, and the user's tags would silently point elsewhere.
    """
    core = old._cpp_object
    element = fem.coordinate_element(domain.ufl_coordinate_element().basix_element)
    x = np.ascontiguousarray(x[:, : old.geometry.dim])
    # In 0.10, mesh.create_geometry takes neither single precision nor the element's wrapper.
    geometry = type(core.geometry)(index_map, nodes, element._cpp_object, x, input_numbers)
    new = mesh.Mesh(type(core)(old.comm, core.topology, geometry), domain)
    new.name = old.name
    return new
