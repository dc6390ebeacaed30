"""Fractional Laplacians and convolutions for DOLFINx.

The names in ``__all__`` are the public interface. The submodules are private.
"""

from dolfinx_gofd._util import requirements  # noqa: F401
from dolfinx_gofd._util.petsc_errors import ConvergenceError
from dolfinx_gofd.adapt.loop import solve_adaptive
from dolfinx_gofd.adapt.move import move_mesh
from dolfinx_gofd.exact import BallSolution, l2_error, max_error
from dolfinx_gofd.forms.assemble import assemble
from dolfinx_gofd.io.read import read_mesh
from dolfinx_gofd.operators.convolution import Convolution
from dolfinx_gofd.operators.fractional import FractionalLaplacian
from dolfinx_gofd.operators.spectral import SpectralLaplacian
from dolfinx_gofd.plotting import plot
from dolfinx_gofd.solution.solution import Solution
from dolfinx_gofd.solvers.eigen import EigenProblem
from dolfinx_gofd.solvers.problem import Problem
from dolfinx_gofd.solvers.single_term import LinearProblem, NonlinearProblem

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
