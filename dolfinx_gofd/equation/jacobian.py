"""The matrix of an equation: a sum of fractional terms and a sparse one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.fem_tools import scalar_type
from dolfinx_gofd._util.ownership import Scratch
from dolfinx_gofd._util.shell import create_shell
from dolfinx_gofd._util.values import require_finite
from dolfinx_gofd.equation.interpolation import InterpolationMatrix
from dolfinx_gofd.mesh.dofs import Constraints
from dolfinx_gofd.mesh.spaces import ProductSpace
from dolfinx_gofd.schemes.base import Scheme


class Properties(NamedTuple):
    """Whether a matrix is real and symmetric, and whether it looks positive semidefinite."""

    symmetric: bool = True
    positive: bool = True


class NonlocalBlock(NamedTuple):
    """scale · testᵀ · (the scheme's operator) · trial, in the rows of the component ``tested``."""

    scheme: Scheme
    scale: complex
    test: InterpolationMatrix
    trial: InterpolationMatrix
    tested: int
    is_transposed: bool = False

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Its product with a vector. Collective."""
        product = self.scheme.product_transposed if self.is_transposed else self.scheme.product
        return self.test.transpose(self.scale * product(self.trial(x)))

    def transposed(self) -> "NonlocalBlock":
        """Its transpose."""
        return self._replace(test=self.trial, trial=self.test, is_transposed=not self.is_transposed)

    def classify(self, free: np.ndarray, rounding: float) -> Properties:
        """It is symmetric if its two sides differ only by a real factor. Collective."""
        layout, ones = self.test.source, np.ones(self.test.matrix.shape[0])
        test = self.test.scaled(ones, free).matrix.real
        trial = self.trial.scaled(self.scale * ones, free).matrix
        require_finite(layout.comm, "The derivative of w in op(w, v)", trial.data)
        overlap, square = layout.comm.allreduce(np.array([(test * x).sum() for x in (trial, test)]))
        factor = (overlap / square).real if square else 0.0
        differs = layout.anywhere((abs(trial - factor * test) > rounding * abs(trial)).data)
        is_real = not layout.anywhere(self.test.matrix.data.imag)
        is_positive = factor >= 0 or self.scheme.is_compact  # The other terms may outweigh it.
        return Properties(self.scheme.is_symmetric and is_real and not differs, is_positive)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The matrix without constraints, on owned entries. Every method is collective."""

    space: ProductSpace
    couplings: tuple[NonlocalBlock, ...]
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
        return Jacobian(self.space, couplings, self.local and self.local.transpose(PETSc.Mat()))

    @cached_property
    def local_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row of the local matrix."""
        return linalg.absolute_sums(self.local) if self.local else np.zeros(self.space.owned)

    def magnitude(self, x: np.ndarray | None = None) -> np.ndarray:
        """The size of the terms in each row of the product with ``x``, or else with ones."""
        if x is None:
            x, y = np.ones(self.space.owned), self.local_sizes
        elif self.local is None:
            y = self.local_sizes
        else:
            with Scratch() as scratch:
                y = linalg.multiply(scratch(linalg.map_entries(self.local, np.abs)), abs(x)).real
        for c in self.couplings:
            terms = abs(c.scale * c.scheme.rough_diagonal) * abs(c.trial)(abs(x))
            y = y + abs(c.test).transpose(terms)
        return y

    def classify(self, free: np.ndarray) -> Properties:
        """The properties on the free unknowns. Indefiniteness that slips through, CG detects."""
        rounding = 500 * np.finfo(scalar_type(self.space.mesh)).eps
        # A real unknown is most often a multiplier, which makes the matrix indefinite.
        found = [Properties(positive=not self.space.reals)]
        found += [c.classify(free, rounding) for c in self.couplings]
        if (local := self.local) is not None:
            layout, noise = self.space, rounding * self.local_sizes[free]
            require_finite(layout.comm, "The bilinear form", noise)
            with Scratch() as scratch:
                skew = scratch(local.transpose(PETSc.Mat())).realPart()
                linalg.add_matrix(skew, -1, local)
                linalg.clear_rows_and_columns(skew, ~free)
                is_skew = layout.anywhere(linalg.absolute_sums(skew)[free] > noise)
            # Negative diffusion shows in the diagonal, and negative reaction in the sum of all
            # entries. Above degree one, single rows of a mass matrix have negative sums too.
            sums = linalg.multiply(local, np.ones(len(free)))[free].real
            is_negative = layout.comm.allreduce(np.sum(sums + noise)) < 0
            is_negative |= layout.anywhere(linalg.diagonal_of(local)[free].real < 0)
            found.append(Properties(not is_skew, not is_negative))
        return Properties(*map(all, zip(*found, strict=True)))

    def require_invertible(self, free: np.ndarray) -> None:
        """Raise if a free row or column holds nothing but smoothing operators."""
        if not any(c.scheme.is_compact for c in self.couplings):
            return
        for is_transposed in (False, True):
            strong, weak = np.zeros((2, self.space.owned))
            if self.local is not None:
                with Scratch() as scratch:
                    sizes = scratch(linalg.map_entries(self.local, np.abs))
                    strong += linalg.multiply(sizes, 1.0 * free, is_transposed).real
            for c in self.couplings:
                side = abs(c.trial if is_transposed else c.test)
                total = weak if c.scheme.is_compact else strong
                total += side.transpose(np.full(c.scheme.dofs.owned, abs(c.scale)))
            if self.space.anywhere(free & (weak > 0) & (strong == 0)):
                raise ValueError(
                    "This is an equation of the first kind: in all or part of the domain, the "
                    "solution enters only through a Convolution, which cannot be inverted. Add a "
                    "local term, such as a small multiple of inner(u, v) * dx. If the equation has "
                    "one, start Newton's method where its slope is not zero."
                )

    def diagonal(self) -> np.ndarray:
        """The diagonal, if no operand has derivatives."""
        result = np.zeros(self.space.owned, PETSc.ScalarType)
        if self.local is not None:
            result += linalg.diagonal_of(self.local)
        for coupling in self.couplings:
            rows, left, right = self.nodal_factors(coupling)
            result[rows] += left * right * coupling.scheme.diagonal
        return result

    def nodal_factors(self, coupling: NonlocalBlock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of a coupling's diagonal block, and its factors from the left and right."""
        rows = self.space.rows(coupling.tested, coupling.scheme.dofs)
        return rows, coupling.scale * coupling.test.pick(rows), coupling.trial.pick(rows)


@dataclass
class Constrained:
    """A Jacobian with the identity in its constrained rows. Both may be replaced."""

    jacobian: Jacobian
    constraints: Constraints

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The product. Collective."""
        return self.constraints.apply(self.jacobian.apply, x)

    def transpose(self, x: np.ndarray) -> np.ndarray:
        """The product with the transpose. Collective."""
        return self.constraints.apply(self.jacobian.transpose, x)

    def create_matrix(self) -> PETSc.Mat:
        """A shell matrix that follows this object. Collective."""
        return create_shell(
            self.jacobian.space.comm,
            len(self.constraints.free),
            self.apply,
            lambda: self.constraints.fill(self.jacobian.diagonal(), 1),
            self.transpose,
        )
