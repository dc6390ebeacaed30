"""The matrix of an equation: a sum of nonlocal blocks and a sparse matrix."""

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
    """The matrix scale · testᵀ · A · trial of one term, where A is its scheme's operator.

    Attributes:
        scheme: The scheme.
        scale: The term's factor.
        test: The map from the equation's test functions to the scheme's.
        trial: The map from the equation's unknowns to the scheme's.
        tested: The component in whose rows the term stands.
        is_transposed: Whether Aᵀ takes the place of A.
    """

    scheme: Scheme
    scale: complex
    test: InterpolationMatrix
    trial: InterpolationMatrix
    tested: int
    is_transposed: bool = False

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the equation's owned unknowns ``x``. Collective."""
        product = self.scheme.product_transposed if self.is_transposed else self.scheme.product
        return self.test.transpose(self.scale * product(self.trial(x)))

    def transposed(self) -> "NonlocalBlock":
        """Return the transposed block."""
        return self._replace(test=self.trial, trial=self.test, is_transposed=not self.is_transposed)

    def classify(self, free: np.ndarray, rounding: float) -> Properties:
        """Return the block's properties on the ``free`` unknowns. Collective.

        It is symmetric if its two sides differ only by a real factor, to a relative ``rounding``.
        """
        layout = self.test.source
        ones = np.ones(self.test.matrix.shape[0])
        test = self.test.scaled(ones, free).matrix.real
        trial = self.trial.scaled(self.scale * ones, free).matrix
        require_finite(layout.comm, "The derivative of w in op(w, v)", trial.data)

        # The factor for which factor · test is nearest to trial.
        sums = np.array([(test * trial).sum(), (test * test).sum()])
        overlap, square = layout.comm.allreduce(sums)
        factor = (overlap / square).real if square else 0.0
        mismatches = abs(trial - factor * test) > rounding * abs(trial)
        sides_differ = layout.anywhere(mismatches.data)
        is_real = not layout.anywhere(self.test.matrix.data.imag)
        is_symmetric = self.scheme.is_symmetric and is_real and not sides_differ
        # The other terms may outweigh a compact operator.
        return Properties(is_symmetric, factor >= 0 or self.scheme.is_compact)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """An equation's matrix without constraints. Every method is collective.

    Vectors hold the owned entries of ``space``.

    Attributes:
        space: The space of the unknowns.
        nonlocal_blocks: The matrix of each fractional term.
        local: The sparse matrix of the other terms, or None.
    """

    space: ProductSpace
    nonlocal_blocks: tuple[NonlocalBlock, ...]
    local: PETSc.Mat | None

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return the product with ``x``."""
        y = 0 * x if self.local is None else linalg.multiply(self.local, x)
        for block in self.nonlocal_blocks:
            y = y + block.multiply(x)
        return y

    def transpose(self, x: np.ndarray) -> np.ndarray:
        """Return the product of the transposed matrix with ``x``."""
        y = 0 * x if self.local is None else linalg.multiply(self.local, x, transpose=True)
        for block in self.nonlocal_blocks:
            y = y + block.transposed().multiply(x)
        return y

    def transposed(self) -> "Jacobian":
        """Return the transposed matrix, whose new local part the caller must destroy."""
        blocks = tuple(block.transposed() for block in self.nonlocal_blocks)
        local = None if self.local is None else self.local.transpose(PETSc.Mat())
        return Jacobian(self.space, blocks, local)

    @cached_property
    def local_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row of the local matrix."""
        return linalg.absolute_sums(self.local) if self.local else np.zeros(self.space.owned)

    def magnitude(self, x: np.ndarray | None = None) -> np.ndarray:
        """Return about |J| |x|: the size of the terms in each row. By default ``x`` is all ones."""
        sizes = np.ones(self.space.owned) if x is None else abs(x)
        y = self.local_sizes
        if x is not None and self.local is not None:
            with Scratch() as scratch:
                magnitudes = scratch(linalg.map_entries(self.local, np.abs))
                y = linalg.multiply(magnitudes, sizes).real
        for block in self.nonlocal_blocks:
            terms = abs(block.scale * block.scheme.rough_diagonal) * abs(block.trial)(sizes)
            y = y + abs(block.test).transpose(terms)
        return y

    def classify(self, free: np.ndarray) -> Properties:
        """Return the properties on the ``free`` unknowns. CG detects what slips through."""
        rounding = 500 * np.finfo(scalar_type(self.space.mesh)).eps
        parts = [block.classify(free, rounding) for block in self.nonlocal_blocks]
        if self.local is not None:
            parts.append(self._classify_local(self.local, free, rounding))
        is_symmetric = all(part.symmetric for part in parts)
        # A real unknown is most often a multiplier, which makes the matrix indefinite.
        is_positive = all(part.positive for part in parts) and not self.space.reals
        return Properties(is_symmetric, is_positive)

    def require_invertible(self, free: np.ndarray) -> None:
        """Raise if a ``free`` row or column holds nothing but compact operators."""
        if not any(block.scheme.is_compact for block in self.nonlocal_blocks):
            return
        for by_columns in (False, True):
            compact = np.zeros(self.space.owned)
            others = np.zeros(self.space.owned)
            if self.local is not None:
                with Scratch() as scratch:
                    magnitudes = scratch(linalg.map_entries(self.local, np.abs))
                    others += linalg.multiply(magnitudes, 1.0 * free, by_columns).real
            for block in self.nonlocal_blocks:
                side = abs(block.trial if by_columns else block.test)
                sizes = side.transpose(np.full(block.scheme.dofs.owned, abs(block.scale)))
                if block.scheme.is_compact:
                    compact += sizes
                else:
                    others += sizes
            if self.space.anywhere(free & (compact > 0) & (others == 0)):
                raise ValueError(
                    "This is an equation of the first kind: in all or part of the domain, the "
                    "solution enters only through a Convolution, which cannot be inverted. Add a "
                    "local term, such as a small multiple of inner(u, v) * dx. If the equation has "
                    "one, start Newton's method where its slope is not zero."
                )

    def diagonal(self) -> np.ndarray:
        """Return the matrix's diagonal. It is exact if no operand has derivatives."""
        result = np.zeros(self.space.owned, PETSc.ScalarType)
        if self.local is not None:
            result += linalg.diagonal_of(self.local)
        for block in self.nonlocal_blocks:
            rows, left, right = self.nodal_factors(block)
            result[rows] += left * right * block.scheme.diagonal
        return result

    def nodal_factors(self, block: NonlocalBlock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (rows, l, r), for which a block is diag(l) A diag(r) in the component it tests."""
        rows = self.space.rows(block.tested, block.scheme.dofs)
        return rows, block.scale * block.test.pick(rows), block.trial.pick(rows)

    def _classify_local(self, local: PETSc.Mat, free: np.ndarray, rounding: float) -> Properties:
        """Return the properties of the sparse part on the ``free`` unknowns."""
        space = self.space
        noise = rounding * self.local_sizes[free]
        require_finite(space.comm, "The bilinear form", noise)
        with Scratch() as scratch:
            skew = scratch(local.transpose(PETSc.Mat())).realPart()
            linalg.add_matrix(skew, -1, local)
            linalg.clear_rows_and_columns(skew, ~free)
            is_skew = space.anywhere(linalg.absolute_sums(skew)[free] > noise)
        # Negative diffusion shows in the diagonal, and negative reaction in the sum of all
        # entries. Above degree one, single rows of a mass matrix have negative sums too.
        row_sums = linalg.multiply(local, np.ones(len(free)))[free].real
        has_negative_sum = space.comm.allreduce(np.sum(row_sums + noise)) < 0
        has_negative_diagonal = space.anywhere(linalg.diagonal_of(local)[free].real < 0)
        return Properties(not is_skew, not (has_negative_sum or has_negative_diagonal))


@dataclass
class Constrained:
    """A Jacobian with the identity in its constrained rows and columns.

    A solver replaces both attributes as it goes on, and the shell matrix follows.
    """

    jacobian: Jacobian
    constraints: Constraints

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return the product with the owned entries ``x``. Collective."""
        return self.constraints.apply(self.jacobian.apply, x)

    def transpose(self, x: np.ndarray) -> np.ndarray:
        """Return the product of the transposed matrix with the owned entries ``x``. Collective."""
        return self.constraints.apply(self.jacobian.transpose, x)

    def create_matrix(self) -> PETSc.Mat:
        """Return a new shell matrix that applies this object. Collective."""
        return create_shell(
            self.jacobian.space.comm,
            len(self.constraints.free),
            self.apply,
            lambda: self.constraints.fill(self.jacobian.diagonal(), 1),
            self.transpose,
        )
