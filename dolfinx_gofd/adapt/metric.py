"""The metric that is optimal for the L2 error of linear interpolation."""

import numpy as np


def absolute(hessians: np.ndarray) -> np.ndarray:
    """|H| = √(H²) for many symmetric matrices."""
    values, vectors = np.linalg.eigh(hessians)
    return _compose(np.abs(values), vectors)


def compute_metric(curvatures: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """M_K = det(1 + |H_K| / α)^(-1/(d+4)) (1 + |H_K| / α), given |H_K| for each cell.

    α solves Σ |K| det(1 + |H_K| / α)^(2/(d+4)) = 2 |Ω|, which lets half of the cells follow
    the curvature. Without any curvature the metric is the identity.
    """
    from scipy import optimize  # Slow to import, and most programs never move a mesh.

    dim = curvatures.shape[1]
    values, vectors = np.linalg.eigh(curvatures)
    if not values.max() > 0:
        return np.broadcast_to(np.eye(dim), curvatures.shape)
    values = np.maximum(values, 0) / values.max()

    def excess(log_alpha: float) -> float:
        density = (1 + values * np.exp(-log_alpha)).prod(axis=1) ** (2 / (dim + 4))
        return float(np.log(np.average(density, weights=volumes) / 2))

    stretches = 1 + values * np.exp(-optimize.brentq(excess, -200, 5, xtol=1e-12))
    return _compose(stretches * stretches.prod(axis=1, keepdims=True) ** (-1 / (dim + 4)), vectors)


def _compose(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return vectors * values[:, None] @ vectors.transpose(0, 2, 1)
