"""The multilevel preconditioner of a system: one for each diagonal block."""

import math
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util import linalg
from dolfinx_gofd._util.linalg import create_vector, diagonal_of
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.shell import Map
from dolfinx_gofd.equation.jacobian import Constrained, Jacobian
from dolfinx_gofd.laplacian.multigrid import create_multigrid
from dolfinx_gofd.mesh.assembly import select
from dolfinx_gofd.mesh.dofs import Constraints
from dolfinx_gofd.mesh.spaces import ProductSpace
from dolfinx_gofd.preconditioners.by_scheme import create_multilevel
from dolfinx_gofd.schemes.base import Scheme

# Nodal factors of a fractional term count as at least this share of their mean.
_LEAST_FACTOR = 1e-3
# The blocks are kept until a row of the local term has changed by this share.
_STALE = 0.25


class BlockPreconditioner(Owner):
    """Applies each component's own preconditioner. Every method is collective.

    Where the system is not symmetric, each block sees the local terms of those before it.
    """

    def __init__(self, space: ProductSpace, schemes: list[Scheme | None]) -> None:
        super().__init__()
        self._built_for: Constrained | None = None
        self._local: PETSc.Mat = None
        self._blocks = [
            self._own(_FractionalBlock(space, c, scheme) if scheme else _LocalBlock(space, c))
            for c, scheme in enumerate(schemes)
            if c not in space.reals
        ]
        self._border = _Border(space) if space.reals else None

    def update(self, matrix: Constrained, local: PETSc.Mat | None, symmetric: bool) -> None:
        """Follow a matrix, with ``local`` as its local term."""
        self._matrix, self._is_symmetric = matrix, symmetric
        if not self._suits(matrix, local):
            self._built_for = None
            for block in self._blocks:
                block.update(matrix.jacobian, local, matrix.constraints.free)
            self._local = local and self._own(local.copy(), replacing=self._local)
            self._built_for = replace(matrix)
        if self._border:
            self._border.update(matrix, self._apply_to_fields)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """The preconditioner times ``x``."""
        y = self._apply_to_fields(x)
        return self._border.complete(x, y) if self._border else y

    def _apply_to_fields(self, x: np.ndarray) -> np.ndarray:
        y, r, local = np.zeros_like(x), x, self._matrix.jacobian.local
        for block in self._blocks:
            y[block.rows] = block.apply(r[block.rows])
            if local and not self._is_symmetric and block is not self._blocks[-1]:
                fill = self._matrix.constraints.fill
                r = x - fill(linalg.multiply(local, fill(y)))
        return y

    def _suits(self, matrix: Constrained, local: PETSc.Mat | None) -> bool:
        """Whether the blocks still suit, both for rough vectors and for smooth ones."""
        old, new, free = self._built_for, matrix.jacobian, matrix.constraints.free
        if (
            not old
            or old.jacobian.nonlocal_blocks != new.nonlocal_blocks
            or bool(local) != bool(self._local)
        ):
            return False
        is_stale, ones = old.constraints.free != free, np.ones(len(free))
        if local is not None:
            with Scratch() as scratch:
                linalg.add_matrix(change := scratch(local.copy()), -1, self._local)
                step, sums = (abs(linalg.multiply(A, ones)) for A in (change, self._local))
                is_stale |= free & (step > _STALE * (sums + 1e-10 * new.local_sizes))
                is_stale |= free & (linalg.absolute_sums(change) > _STALE * new.local_sizes)
        return not new.space.anywhere(is_stale)


class _Border:
    """The few dense rows and columns of real unknowns, which are eliminated exactly."""

    def __init__(self, space: ProductSpace) -> None:
        self._comm, rows = space.comm, np.concatenate([space.rows(c) for c in space.reals])
        numbers = np.concatenate(space.comm.allgather(space.numbers[rows]))
        self._units = (space.numbers[: space.owned] == numbers[:, None]).astype(PETSc.ScalarType)

    def update(self, matrix: Constrained, precondition: Map) -> None:
        fill = matrix.constraints.fill
        self._rows = np.array([matrix.transpose(unit) for unit in self._units])
        # How the solution changes with each real unknown, if the fields keep their equations.
        self._responses = np.array([x - fill(precondition(matrix.apply(x))) for x in self._units])
        self._inverse = np.linalg.pinv(self._comm.allreduce(self._rows @ self._responses.T))

    def complete(self, x: np.ndarray, fields: np.ndarray) -> np.ndarray:
        misfit = self._comm.allreduce(self._units @ x - self._rows @ fields)
        return fields + (self._inverse @ misfit) @ self._responses


class _Block(Owner):
    def __init__(self, space: ProductSpace, rows: np.ndarray) -> None:
        super().__init__()
        self._space, self.rows = space, rows
        self._r, self._z = (self._own(create_vector(space.comm, 0.0 * rows)) for _ in range(2))

    def _extract(self, A: PETSc.Mat | None) -> PETSc.Mat:
        """This block of a matrix, as a new one."""
        if A is None:
            return linalg.create_diagonal(self._space.comm, np.zeros(len(self.rows)))
        if len(self._space.spaces) == 1 and not self._space.anywhere(np.diff(self.rows) < 0):
            return A.copy()
        with Scratch() as scratch:
            embedding = scratch(scratch(select(self.rows, self._space)).transpose(PETSc.Mat()))
            return scratch(A.ptap(embedding)).copy()


class _FractionalBlock(_Block):
    """With nodal factors l and r, the block is l (A + l⁻¹ local r⁻¹) r."""

    def __init__(self, space: ProductSpace, component: int, scheme: Scheme) -> None:
        super().__init__(space, space.rows(component, scheme.dofs))
        self._component, self._scheme = component, scheme
        self._levels = self._own(create_multilevel(scheme))
        self._left = self._right = np.ones(len(self.rows))

    def update(self, jacobian: Jacobian, local: PETSc.Mat | None, free: np.ndarray) -> None:
        scheme = self._scheme
        operators: list[tuple[float, Scheme]] = []
        self._left = self._right = np.ones(len(self.rows))
        own = [c for c in jacobian.nonlocal_blocks if c.tested == self._component]
        for nonlocal_block in sorted(own, key=lambda c: c.scheme is not scheme):
            _, left, right = jacobian.nodal_factors(nonlocal_block)
            means = [self._mean(abs(side)) for side in (left, right)]
            if not operators and all(means):
                self._left, self._right = (
                    np.where(scheme.fixed, 1, np.maximum(abs(side) / mean, _LEAST_FACTOR))
                    for side, mean in zip((left, right), means, strict=True)
                )
            operators.append((math.prod(means), nonlocal_block.scheme))
        operators = operators or [(0.0, scheme)]

        if local is None:
            return self._levels.update(operators, None)
        with Scratch() as scratch:
            block, root = scratch(self._extract(local)), (self._left * self._right) ** -0.5
            linalg.scale_matrix(block, root, root)
            self._levels.update(operators, block)

    def apply(self, x: np.ndarray) -> np.ndarray:
        self._r.array[:] = x / self._left
        self._levels.apply(self._r, self._z)
        return self._z.array_r / self._right

    def _mean(self, values: np.ndarray) -> float:
        free = ~self._scheme.fixed
        total, count = self._scheme.comm.allreduce(np.array([values[free].sum(), free.sum()]))
        return total / count


class _LocalBlock(_Block):
    """A component without a fractional term gets a cycle of algebraic multigrid."""

    def __init__(self, space: ProductSpace, component: int) -> None:
        super().__init__(space, space.rows(component))
        self._pc: PETSc.PC = None

    def update(self, jacobian: Jacobian, local: PETSc.Mat | None, free: np.ndarray) -> None:
        with Scratch() as scratch:
            block = Constraints(~free[self.rows]).restrict(scratch(self._extract(local)))
            diagonal = diagonal_of(block)
            typical = self._space.largest(diagonal) or 1.0
            linalg.add_diagonal(block, typical * (diagonal == 0))
            self._factors = np.where(diagonal.real < 0, -1, 1) * linalg.find_safe_scale(block)
            linalg.scale_matrix(block, self._factors, None)
            self._pc = self._own(create_multigrid(block), replacing=self._pc)

    def apply(self, x: np.ndarray) -> np.ndarray:
        self._r.array[:] = self._factors * x
        self._pc.apply(self._r, self._z)
        return self._z.array_r
