"""Fractional Laplacians and convolutions for DOLFINx.

The names in ``__all__`` are the public interface. The submodules are private.
"""

from dolfinx_gofd import _requirements  # noqa: F401
from dolfinx_gofd.adapt.loop import solve_adaptive
from dolfinx_gofd.adapt.move import move_mesh
from dolfinx_gofd.convolution import Convolution
from dolfinx_gofd.equations.assemble import assemble
from dolfinx_gofd.exact import BallSolution, l2_error, max_error
from dolfinx_gofd.fractional import FractionalLaplacian
from dolfinx_gofd.io.read import read_mesh
from dolfinx_gofd.plotting import plot
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.solvers.eigen import EigenProblem
from dolfinx_gofd.solvers.linear import LinearProblem
from dolfinx_gofd.solvers.nonlinear import NonlinearProblem
from dolfinx_gofd.solvers.problem import Problem
from dolfinx_gofd.spectral import SpectralLaplacian
from dolfinx_gofd.support.recovery import ConvergenceError

__all__ = [
    "BallSolution",
    "ConvergenceError",
    "Convolution",
    "EigenProblem",
    "FractionalLaplacian",
    "LinearProblem",
    "NonlinearProblem",
    "Problem",
    "Solution",
    "SpectralLaplacian",
    "assemble",
    "l2_error",
    "max_error",
    "move_mesh",
    "plot",
    "read_mesh",
    "solve_adaptive",
]
