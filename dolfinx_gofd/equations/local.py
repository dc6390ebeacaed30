"""Forms without fractional terms, assembled block by block into one vector or matrix."""

from functools import partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_gofd.geometry.product import ProductSpace
from dolfinx_gofd.schemes.scheme import Assembler, Load
from dolfinx_gofd.support.assembly import Compiler, assemble_vector, create_assembler
from dolfinx_gofd.support.linalg import create_diagonal
from dolfinx_gofd.support.ownership import Scratch


def compile_vector(form: ufl.Form, space: ProductSpace, compiler: Compiler, msh: mesh.Mesh) -> Load:
    """A function that gives the owned entries of a linear form. Both are collective."""
    blocks = {row: compiler.form(block, msh) for (row,), block in space.split_form(form).items()}
    return partial(_join_vectors, blocks, space)


def compile_matrix(
    form: ufl.Form, space: ProductSpace, compiler: Compiler, msh: mesh.Mesh
) -> Assembler:
    """A function that gives a bilinear form as a new AIJ Mat. Both are collective."""
    blocks = {
        (row, column): create_assembler(compiler.form(block, msh), space.comm, row == column)
        for (row, column), block in space.split_form(form).items()
    }
    for b, block in enumerate(space.blocks):
        blocks.setdefault((b, b), partial(create_diagonal, space.comm, np.zeros(block.owned)))
    return blocks[0, 0] if len(blocks) == 1 else partial(_join_matrices, blocks, space)


def _join_vectors(blocks: dict[int, fem.Form], space: ProductSpace) -> np.ndarray:
    values = np.zeros(space.owned, PETSc.ScalarType)
    for row, form in blocks.items():
        values[space.slices[row]] = assemble_vector(form)
    return values


def _join_matrices(blocks: dict[tuple[int, int], Assembler], space: ProductSpace) -> PETSc.Mat:
    numbers = range(len(space.blocks))
    with Scratch() as scratch:
        found = {place: scratch(assemble()) for place, assemble in blocks.items()}
        rows = [[found.get((row, column)) for column in numbers] for row in numbers]
        return scratch(PETSc.Mat().createNest(rows, comm=space.comm)).convert("aij", PETSc.Mat())
