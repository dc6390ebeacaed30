"""The sparse matrices of the split scheme. Every function is collective.

Within the layer along the boundary, with g = ∇u - s u ν / δ and ν = ∇δ, the near part's energy is

    A_t |g|² + (A_n - A_t) (ν · g)² / |ν|² + 2 B u ν · g + C |ν|² u².

Deeper down it is α |∇u|².
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd.grid.spreading import resolving_degrees
from dolfinx_gofd.kernels.bands import ScaledSplitting
from dolfinx_gofd.mesh.assembly import Adjustment, MatrixSum, diffusion
from dolfinx_gofd.mesh.batches import Batch
from dolfinx_gofd.mesh.dofs import Dofs
from dolfinx_gofd.schemes.base import SymbolFunction
from dolfinx_gofd.schemes.ewald.wall_distance import WallDistance

_TINY = 1e-30


def add_near_form(
    matrices: MatrixSum,
    wall_distance: WallDistance,
    chosen: np.ndarray,
    split: ScaledSplitting,
    less: ScaledSplitting | None = None,
    adjust: Adjustment | None = None,
) -> None:
    """Add the near part of a split over some cells, perhaps less that of a coarser one."""
    dofs, s, reach = matrices.dofs, wall_distance.s, (less or split).depth
    in_layer, smooth = wall_distance.shallowest < reach, _smooth_degree(dofs)
    degrees = np.maximum(resolving_degrees(dofs, split.spacing, oscillates=False), smooth)
    power = -s if wall_distance.rho is None else s - 1
    for batch in wall_distance.batches(
        np.where(chosen & in_layer, degrees, -1), power, matrices.most_points
    ):
        density, tilt = _weigh(batch, wall_distance)
        depth = wall_distance.depth(batch, reach)
        nu, z = depth[1:], np.maximum(depth[0], _TINY * reach)
        layer = split.layer(z) - less.layer(z) if less else split.layer(z)
        tangential, normal, B, C = density * layer
        tilt = tilt - s * nu / z
        raised = _apply(batch.metric, nu)
        square = np.maximum(_dot(raised, nu), _TINY)
        excess = (normal - tangential) / square
        along = _dot(raised, tilt)
        flux = tangential * _apply(batch.metric, tilt) + (excess * along + B) * raised
        integrand = {(0, 0): _dot(flux, tilt) + B * along + C * square}
        integrand |= {(0, a + 1): component for a, component in enumerate(flux)}
        for (a, b), factor in diffusion(batch, tangential).items():
            integrand[a, b] = factor + excess * raised[a - 1] * raised[b - 1]
        matrices.add(batch, integrand, adjust)

    diffusivity = split.diffusivity - (less.diffusivity if less else 0)
    for batch in wall_distance.batches(
        np.where(chosen & ~in_layer, smooth, -1), power, matrices.most_points
    ):
        density, tilt = _weigh(batch, wall_distance)
        density = diffusivity * density
        flux = density * _apply(batch.metric, tilt)
        integrand = diffusion(batch, density) | {(0, 0): _dot(flux, tilt)}
        matrices.add(batch, integrand | {(0, a + 1): f for a, f in enumerate(flux)}, adjust)


def approximate_far_part(
    dofs: Dofs,
    wall_distance: WallDistance,
    evaluate_symbol: SymbolFunction,
    diffusivity: np.ndarray | float,
) -> PETSc.Mat:
    """Diffusion and reaction which, with the near part, match the operator at each cell's scale.

    Args:
        dofs: The dofs.
        wall_distance: The distance to the boundary, with the weight.
        evaluate_symbol: The whole operator's symbol in each cell, as a function of |ξ|².
        diffusivity: The near part's share of its slope.
    """
    cells, matrices = dofs.cells, MatrixSum(dofs)
    # About the least ξ² that the next coarser level cannot represent.
    square = 9 * dofs.degree / (cells.heights * cells.diameters)
    value = evaluate_symbol(square)
    slope = np.maximum((evaluate_symbol(1.5 * square) - value) / (0.5 * square) - diffusivity, 0)
    reaction = np.maximum(value - (slope + diffusivity) * square, 0)
    for batch in wall_distance.batches(2 * dofs.degree, 0.0, matrices.most_points):
        density = batch.measure * wall_distance.weight(batch) ** 2
        integrand = diffusion(batch, density * slope[batch.members, None])
        matrices.add(batch, integrand | {(0, 0): density * reaction[batch.members, None]})
    return matrices.assemble()


def assemble_moments(dofs: Dofs, wall_distance: WallDistance) -> PETSc.Mat:
    """∫ u ω v, for plain trial functions."""
    matrices = MatrixSum(dofs)
    for batch in wall_distance.batches(
        _smooth_degree(dofs) + 2, wall_distance.power, matrices.most_points
    ):
        matrices.add(batch, {(0, 0): batch.measure * wall_distance.weight(batch)})
    return matrices.assemble()


def assemble_fluxes(dofs: Dofs, wall_distance: WallDistance) -> PETSc.Mat:
    """∫ ∇u · ∇(ω v), for plain trial functions."""
    matrices, axes = MatrixSum(dofs, symmetric=False), range(dofs.cells.dim)
    power = 0.0 if wall_distance.rho is None else wall_distance.s - 1
    for batch in wall_distance.batches(_smooth_degree(dofs) + 4, power, matrices.most_points):
        density, tilt = batch.measure * wall_distance.weight(batch), _weigh(batch, wall_distance)[1]
        integrand = {(a + 1, b + 1): density * batch.metric[a, b] for a in axes for b in axes}
        flux = density * _apply(batch.metric, tilt)
        matrices.add(batch, integrand | {(0, b + 1): flux[b] for b in axes})
    return matrices.assemble()


def _smooth_degree(dofs: Dofs) -> int:
    return 2 if dofs.degree == 1 else 2 * dofs.degree + 2


def _weigh(batch: Batch, wall_distance: WallDistance) -> tuple[np.ndarray, np.ndarray]:
    """ω² times the measure, and ∇ω / ω."""
    if wall_distance.rho is None:
        return batch.measure, np.zeros((len(batch.metric), 1, 1))
    rho = batch.evaluate(wall_distance.dofs, wall_distance.rho, gradient=True)
    value = np.maximum(rho[0], _TINY * abs(rho[0]).max())
    return batch.measure * value ** (2 * wall_distance.s), rho[1:] * (wall_distance.s / value)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return sum(map(np.multiply, a[1:], b[1:]), a[0] * b[0])


def _apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.array([_dot(row, vector) for row in matrix])
