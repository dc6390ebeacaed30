"""The costs of the convolution and of the spectral operator."""

import time
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from harness import least_seconds

import dolfinx_gofd as gofd

CONVOLUTIONS: dict[str, tuple[Callable, float | None]] = {
    "Gaussian": (lambda r: np.exp(-(r**2) / 0.08), None),
    "1 / r": (lambda r: 1 / r, None),
    "step": (lambda r: 1.0, 0.25),
}


def compare_convolutions(V: fem.FunctionSpace) -> dict[str, list[float]]:
    """The set-up with a first product, and a further product, over the Galerkin operator's."""

    def measure(create: Callable) -> np.ndarray:
        def set_up() -> None:
            with create() as op:
                op.A.mult(x, y)

        with create() as op:
            x, y = op.A.createVecs()
            x.setRandom()
            return np.array([least_seconds(set_up, 3), least_seconds(lambda: op.A.mult(x, y))])

    unit = measure(lambda: gofd.FractionalLaplacian(V, 0.5, scheme="galerkin"))
    return {
        name: (measure(lambda J=J, r=r: gofd.Convolution(V, J, radius=r)) / unit).tolist()
        for name, (J, r) in CONVOLUTIONS.items()
    }


def solve_spectral(V: fem.FunctionSpace, reaction: float) -> dict:
    """A whole solve of (-Δ)^0.5 u + reaction · u = 1."""
    start, u, v = time.perf_counter(), fem.Function(V), ufl.TestFunction(V)
    with (
        gofd.SpectralLaplacian(V, 0.5) as op,
        gofd.Problem(op(u, v) + ufl.inner(reaction * u - 1, v) * ufl.dx, u) as problem,
    ):
        problem.solve()
        return {"seconds": time.perf_counter() - start, "iterations": problem.solver.its}
