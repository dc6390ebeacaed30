"""From the arguments of the operator to its kernel and its scheme."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd._util.checks import (
    is_p1,
    require_choice,
    require_expression,
    require_order,
    require_positive,
    require_real,
)
from dolfinx_gofd._util.fem_tools import scalar_space, tabulator
from dolfinx_gofd._util.linalg import apply_to_complex
from dolfinx_gofd._util.mpi import errors_shared
from dolfinx_gofd._util.reporting import timer
from dolfinx_gofd._util.values import evaluate, format_point, is_callback, is_scalar, require_same
from dolfinx_gofd.kernels.fractional import Kernel
from dolfinx_gofd.mesh.cells import Cells
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.schemes.ewald.corrected import CorrectedScheme
from dolfinx_gofd.schemes.ewald.galerkin import GalerkinScheme
from dolfinx_gofd.schemes.ewald.variable_order import VariableOrderScheme
from dolfinx_gofd.schemes.gofd.scheme import GoFDScheme
from dolfinx_gofd.schemes.overlay import OverlayScheme

SCHEMES = ("linear", "corrected", "galerkin")

type Order = float | Callable | ufl.core.expr.Expr


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of ``FractionalLaplacian``."""

    spacing: str | float
    scheme: str | None
    fft: str
    tempering: float
    horizon: float | None
    anisotropy: Any
    regional: bool


def create_scheme(V: fem.FunctionSpace, s: Order, settings: Settings) -> OverlayScheme:
    """Check the arguments, and discretise the operator on one component of ``V``. Collective."""
    require_same(V.mesh.comm, s=s, **vars(settings))
    require_choice("fft", settings.fft, ("gathered", "distributed"))
    varies = is_callback(s) or (isinstance(s, ufl.core.expr.Expr) and not is_scalar(s))
    if not varies:
        require_order(s)
    name = _choose_name(V, settings, varies)
    V = scalar_space(V)
    with timer("mesh geometry"):
        cells = Cells(V.mesh, _checked_anisotropy(settings.anisotropy, V.mesh))
    orders = _evaluate_orders(s, Dofs(V, cells)) if varies else np.array([s], float)
    mean = float(np.mean(cells.bounds(orders[:, None]))) if varies else float(orders[0])

    # The mesh's map keeps volumes, so the size of the anisotropy goes into the kernel.
    horizon = math.inf if settings.horizon is None else settings.horizon * cells.stretch
    kernel = Kernel(
        mean,
        settings.tempering / cells.stretch,
        horizon,
        bool(settings.regional),
        cells.stretch ** (2 * mean),
    )
    arguments = V, cells, kernel, settings.spacing, settings.fft == "distributed"
    if name == "linear":
        return GoFDScheme(*arguments)
    # Solutions for the regional kernel need not vanish on the boundary, so they take no weight.
    if name == "corrected" and not kernel.regional:
        return CorrectedScheme(*arguments)
    scheme = GalerkinScheme(*arguments)
    return VariableOrderScheme(scheme, orders) if varies else scheme


def _choose_name(V: fem.FunctionSpace, settings: Settings, varies: bool) -> str:
    require_real("tempering", settings.tempering)
    if settings.tempering < 0:
        raise ValueError(f"tempering must not be negative, but is {settings.tempering}.")
    if settings.horizon not in (None, math.inf):
        require_positive("horizon", settings.horizon)
    if not isinstance(settings.regional, bool | np.bool):
        raise TypeError(f"regional must be True or False, not {settings.regional!r}.")
    relatives = {
        "a variable order": varies,
        "tempering": settings.tempering,
        "a horizon": settings.horizon is not None,
        "anisotropy": settings.anisotropy is not None,
        "regional=True": settings.regional,
    }
    used, name = [word for word, is_used in relatives.items() if is_used], settings.scheme
    if name is None:
        return "linear" if is_p1(V.ufl_element()) and not V.value_shape and not used else "galerkin"
    require_choice("scheme", name, SCHEMES)
    if name == "linear" and used:
        remedy = '"galerkin"' if varies else '"corrected" or "galerkin"'
        raise ValueError(f'scheme="linear" does not take {" or ".join(used)}. Use scheme={remedy}.')
    if name == "linear" and not is_p1(V.ufl_element()):
        raise ValueError(
            'scheme="linear" needs P1 on simplices (intervals, triangles, tetrahedra). Use '
            'scheme="corrected" or "galerkin", which take any degree and cell.'
        )
    if name == "corrected" and varies:
        raise ValueError(
            'scheme="corrected" does not take a variable order. Use scheme="galerkin".'
        )
    return name


def _checked_anisotropy(given: Any, msh: mesh.Mesh) -> np.ndarray | None:
    if given is None:
        return None
    A, size = np.atleast_2d(given), msh.geometry.dim
    if A.dtype.kind not in "iuf":
        raise TypeError(f"anisotropy must be a matrix of real numbers, not {given!r}.")
    require_same(msh.comm, anisotropy=str(A.tolist()))
    if A.shape != (size, size):
        raise ValueError(f"anisotropy must be a {size} × {size} matrix, but has shape {A.shape}.")
    is_symmetric = np.isfinite(A).all() and abs(A - A.T).max() <= 1e-6 * abs(A).max()
    if not is_symmetric or np.linalg.eigvalsh(A)[0] <= 1e-12 * abs(A).max():
        raise ValueError(
            f"anisotropy must be symmetric and positive definite, unlike {A.tolist()}."
        )
    return (A + A.T.astype(float)) / 2


def _evaluate_orders(s: Order, dofs: Dofs) -> np.ndarray:
    """The order at the owned dofs."""
    x = dofs.cells.in_space(dofs.points[: dofs.owned]).T
    if not is_callback(s):
        require_expression("s", s, dofs.V.mesh)
        # The mean over the cells around each dof, which differ where s jumps.
        cells = np.arange(dofs.cells.count, dtype=np.int32)
        values = tabulator(s, dofs.V.mesh, dofs.element.points)(cells).reshape(dofs.of_cells.shape)
        orders = (
            apply_to_complex(partial(dofs.sum_at, dofs.of_cells), values)
            / dofs.sum_at(dofs.of_cells, 1.0)
        )[: dofs.owned]
    with errors_shared(dofs.comm):
        if is_callback(s):
            orders = evaluate("s", s, x)
        if (bad := ~((orders.real > 0) & (orders.real < 1)) | (orders.imag != 0)).any():
            raise ValueError(
                f"s must lie strictly between 0 and 1, but is {orders[bad][0]:.3g} at "
                f"{format_point(x[:, bad.argmax()])}."
            )
    return orders.real
