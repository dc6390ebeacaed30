"""The matrix of an equation: a sum of fractional terms and a sparse one."""

from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.equations.interpolation import Sampling
from dolfinx_gofd.geometry.components import Components
from dolfinx_gofd.schemes.constraints import Constraints
from dolfinx_gofd.schemes.scheme import Scheme
from dolfinx_gofd.support import linalg
from dolfinx_gofd.support.shell import create_shell


class Coupling(NamedTuple):
    """scale · testᵀ · (the scheme's operator) · trial, in the rows of the component ``tested``."""

    scheme: Scheme
    scale: complex
    test: Sampling
    trial: Sampling
    tested: int
    is_transposed: bool = False

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Its product with a vector. Collective."""
        product = self.scheme.product_transposed if self.is_transposed else self.scheme.product
        return self.test.transpose(self.scale * product(self.trial(x)))

    def transposed(self) -> "Coupling":
        """Its transpose."""
        return self._replace(test=self.trial, trial=self.test, is_transposed=not self.is_transposed)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix without constraints, on owned entries. Every method is collective."""

    components: Components
    couplings: tuple[Coupling, ...]
    local: PETSc.Mat | None

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The product."""
        y = 0 * x if self.local is None else linalg.multiply(self.local, x)
        return sum((coupling.multiply(x) for coupling in self.couplings), y)

    def transpose(self, x: np.ndarray) -> np.ndarray:
        """The product with the transpose."""
        y = 0 * x if self.local is None else linalg.multiply(self.local, x, transpose=True)
        return sum((coupling.transposed().multiply(x) for coupling in self.couplings), y)

    def transposed(self) -> "Jacobian":
        """The transpose, whose local matrix belongs to the caller."""
        couplings = tuple(c.transposed() for c in self.couplings)
        return Jacobian(
            self.components, couplings, self.local and self.local.transpose(PETSc.Mat())
        )

    def diagonal(self, rough: bool = False) -> np.ndarray:
        """The diagonal, if no operand has derivatives; or cheaply, its size."""
        result = np.zeros(self.components.owned, PETSc.ScalarType)
        if self.local is not None:
            result += linalg.diagonal_of(self.local)
        for coupling in self.couplings:
            rows, left, right = self.nodal_factors(coupling)
            scheme = coupling.scheme
            result[rows] += left * right * (scheme.rough_diagonal if rough else scheme.diagonal)
        return result

    def nodal_factors(self, coupling: Coupling) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of a coupling's diagonal block, and its factors from the left and right."""
        rows = self.components.rows(coupling.tested, coupling.scheme.dofs)
        return rows, coupling.scale * coupling.test.pick(rows), coupling.trial.pick(rows)


@dataclass
class Constrained:
    """A Jacobian with the identity in its constrained rows. Both may be replaced."""

    jacobian: Jacobian
    constraints: Constraints

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The product. Collective."""
        return self.constraints.apply(self.jacobian.apply, x)

    def create_matrix(self) -> PETSc.Mat:
        """A shell matrix that follows this object. Collective."""
        return create_shell(
            self.jacobian.components.comm,
            len(self.constraints.free),
            self.apply,
            lambda: self.constraints.fill(self.jacobian.diagonal(), 1),
            lambda x: self.constraints.apply(self.jacobian.transpose, x),
        )
