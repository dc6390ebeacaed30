"""The constants that a regional operator annihilates, where nothing else in a system fixes them."""

import numpy as np

from dolfinx_gofd.equations.jacobian import Constrained
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support.assembly import scalar_type

# A source counts as free of a mean below this share of its size. Quadrature and a polygon's
# difference from a curved domain leave some.
_MEAN_TOLERANCE = 1e-3


class NullSpace:
    """The components whose constants a matrix annihilates. Every method is collective."""

    def __init__(
        self, matrix: Constrained, schemes: list[Scheme | None], weights: np.ndarray
    ) -> None:
        jacobian, components = matrix.jacobian, matrix.jacobian.components
        self._comm, self._parts = components.comm, []
        rounding = 1e3 * np.finfo(scalar_type(components.W.mesh)).eps
        for component, scheme in enumerate(schemes):
            if scheme is None or not scheme.kernel.regional:
                continue
            rows, one = components.rows(component, scheme.dofs), np.zeros(components.owned)
            one[rows] = 1
            if components.anywhere(~matrix.constraints.free[rows]):
                continue
            sizes = [
                components.largest(matrix.constraints.fill(image) / weights)
                for image in (jacobian.apply(one), jacobian.transpose(one))
            ]
            if max(sizes) < rounding:
                load = scheme.create_source(1.0, beside_form=False)
                assert load is not None
                self._parts.append((rows, load().real))
            elif min(sizes) < rounding and len(schemes) == 1:
                raise ValueError(
                    "The regional operator leaves this system singular, and it is not symmetric. "
                    "Add a reaction term or a time step, or hold some dofs by bcs."
                )

    def __bool__(self) -> bool:
        return bool(self._parts)

    def require_solvable(self, b: np.ndarray) -> None:
        """Raise if a right-hand side has a mean."""
        for rows, _ in self._parts:
            total, size = self._comm.allreduce(np.array([b[rows].sum(), abs(b[rows]).sum()]))
            if abs(total) > _MEAN_TOLERANCE * abs(size):
                raise ValueError(
                    "The regional operator conserves mass, so a steady source must have zero mean, "
                    f"but its integral is {np.real_if_close(total):.3g}. Subtract its mean, add a "
                    "reaction term, or hold some dofs by bcs."
                )

    def balance(self, b: np.ndarray) -> np.ndarray:
        """A right-hand side without its mean."""
        b = b.copy()
        for rows, shares in self._parts:
            b[rows] -= (
                shares / self._comm.allreduce(shares.sum()) * self._comm.allreduce(b[rows].sum())
            )
        return b

    def centre(self, x: np.ndarray) -> np.ndarray:
        """A solution without its mean."""
        x = x.copy()
        for rows, shares in self._parts:
            x[rows] -= self._comm.allreduce(shares @ x[rows]) / self._comm.allreduce(shares.sum())
        return x
