"""The choice and the supervision of SLEPc's eigensolver."""

from petsc4py import PETSc

import numpy as np

from dolfinx_gofd._util.linalg import create_vector
from dolfinx_gofd._util.options import ScopedOptions
from dolfinx_gofd._util.ownership import Owner, Scratch
from dolfinx_gofd._util.petsc_errors import ConvergenceError, explain_petsc_errors
from dolfinx_gofd._util.shell import make_shell_preconditioner
from dolfinx_gofd.solvers.pencil import Pencil

_PRECONDITIONED = ("lobpcg", "gd", "jd", "rqcg")
# The shift stays this share away from the target, which may be an eigenvalue itself.
_DISPLACEMENT = 1e-4
# Eigenvalues beyond those wanted, from which the nearest to the target itself are chosen.
_SPARE = 2


class EigenSolver(Owner):
    """Finds ``count`` eigenpairs of a pencil. Every method is collective.

    Attributes:
        eps: The solver. What users set on it holds from the next run.
    """

    def __init__(
        self, pencil: Pencil, count: int, target: float | None, options: ScopedOptions
    ) -> None:
        super().__init__()
        self._pencil, self._count, self._options = pencil, count, options
        if target is None and options.chosen("eps_target") is not None:
            target = float(options.chosen("eps_target"))
        self._target = target
        # Iterative methods need many more unknowns than vectors.
        iterative = "gd" if target is None else "krylovschur"
        self._default_type = iterative if pencil.size > max(200, 8 * count) else "lapack"
        options.defaults["eps_type"] = self._default_type
        # Davidson's method takes a fifth of LOBPCG's products. A block finds multiple eigenvalues.
        sizes = {"blocksize": 3, "plusk": 3, "minv": count + 6, "initial_size": count + _SPARE}
        options.defaults |= {f"eps_gd_{name}": size for name, size in sizes.items()}
        self._create()

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's eigenvalues, ascending, and the pencil's eigenvectors as rows."""
        eps, pencil = self.eps, self._pencil
        with self._options.active(), explain_petsc_errors(self._replace):
            self._configure()
            eps.solve()
        self._set_initial_space()  # SLEPc has used the last one up.
        if eps.getConverged() < self._count:
            raise ConvergenceError(
                f"The eigensolver did not converge: it found {eps.getConverged()} of {self._count} "
                f"eigenvalues in {eps.getIterationNumber()} iterations. Try another "
                "preconditioner, or raise eps_max_it or eps_tol in petsc_options."
            )
        scaled = np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])
        values, chosen = pencil.from_scaled(scaled), np.arange(self._count)
        if self._target is None:
            pencil.require_isolated(values[chosen])
        else:
            chosen = np.argsort(abs(values - self._target), kind="stable")[: self._count]
        chosen = chosen[np.argsort(values[chosen], kind="stable")]
        return values[chosen], np.array(
            [self._checked_vector(i, scaled[i]) for i in chosen.tolist()]
        )

    def _create(self) -> None:
        from slepc4py import SLEPc  # Optional in DOLFINx, and needed only here.

        self.eps = eps = self._own(SLEPc.EPS().create(self._pencil.space.comm))
        eps.setOptionsPrefix(self._options.prefix)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        eps.setTolerances(1e-7, 2000)
        eps.setDimensions(self._count, min(2 * self._count + 30, self._pencil.size))
        eps.setOperators(self._pencil.A, self._pencil.B)
        with self._options.active(), explain_petsc_errors():
            eps.setFromOptions()
        self._scaled_target, self._used_type = eps.getTarget(), eps.getType()
        self._set_initial_space()

    def _set_initial_space(self) -> None:
        """Let the next solve start from random vectors that the preconditioner has smoothed.

        On a graded mesh the products with rough vectors are huge. Davidson's method keeps their
        rounding errors in its basis, and its residuals would stall above the tolerance.
        """
        pencil = self._pencil
        comm = pencil.space.comm
        shape = (min(self._count + _SPARE, pencil.size), pencil.B.getLocalSize()[0])
        noise = np.random.default_rng(comm.rank).standard_normal(shape).astype(PETSc.ScalarType)
        with Scratch() as scratch:
            vectors = [scratch(create_vector(comm, pencil.precondition(x))) for x in noise]
            self.eps.setInitialSpace(vectors)

    def _replace(self) -> None:
        """SLEPc can neither reuse nor free a solver that was cut short, so it is abandoned."""
        old = self.eps
        old.incRef()
        self._create()
        self.eps.setType(old.getType())
        self.eps.setTolerances(*old.getTolerances())

    def _change_method(self) -> None:
        """Forget all that the last method has set up."""
        eps, kind = self.eps, self.eps.getType()
        eps.reset()
        # SLEPc keeps the category of a preconditioned method unless another one overwrites it.
        eps.setType("lapack")
        eps.setType(kind)
        eps.setST(type(eps.getST())().create(eps.comm))
        eps.getST().setOptionsPrefix(self._options.prefix)
        eps.setDimensions(self._count, eps.getDimensions()[1], PETSc.DECIDE)
        self._used_type = kind

    def _configure(self) -> None:
        """Fit the spectral transformation to the method that is now chosen."""
        eps, pencil = self.eps, self._pencil
        if eps.getTarget() != self._scaled_target:  # The user has set it, in their own units.
            self._target = eps.getTarget().real
        if self._target is not None and eps.getType() == self._default_type == "gd":
            eps.setType("krylovschur")
        if eps.getType() != self._used_type:
            self._change_method()
        if self._target is not None:
            if eps.getType() in ("lobpcg", "rqcg"):
                raise ValueError(
                    f"eps_type {eps.getType()} finds only the lowest eigenvalues. With a target, "
                    "leave it unset."
                )
            eps.setWhichEigenpairs(eps.Which.TARGET_MAGNITUDE)
            eps.setTarget(pencil.to_scaled(self._target) * (1 + _DISPLACEMENT))
            eps.setDimensions(min(self._count + _SPARE, pencil.size), eps.getDimensions()[1])
        self._scaled_target = eps.getTarget()

        eps.setOperators(pencil.A, pencil.B)
        st = eps.getST()
        ksp, apply = st.getKSP(), pencil.precondition
        if eps.getType() in _PRECONDITIONED:
            st.setType("precond")
            ksp.setType("bcgsl" if eps.getType() == "jd" else "preonly")
            st.setPreconditionerMat(pencil.B)
            make_shell_preconditioner(ksp.getPC(), apply)
        elif eps.getType() != "lapack":
            st.setMatMode(st.MatMode.SHELL)
            ksp.setTolerances(rtol=1e-4 * eps.getTolerances()[0], atol=0, max_it=20_000)
            if self._target is None:
                st.setType("shift")
                ksp.setType("cg")
                ksp.getPC().setType("jacobi")
            else:
                st.setType("sinvert")
                ksp.setType("minres")
                make_shell_preconditioner(ksp.getPC(), apply)
        st.setFromOptions()

    def _checked_vector(self, index: int, value: float) -> np.ndarray:
        """An eigenvector, whose residual is taken anew: a solver may have had another problem."""
        with Scratch() as scratch:
            x, image, mass = (scratch(self._pencil.B.createVecRight()) for _ in range(3))
            self.eps.getEigenvector(index, x)
            self._pencil.A.mult(x, image)
            self._pencil.B.mult(x, mass)
            image.axpy(-value, mass)
            error = image.norm() / (max(abs(value), 1) * mass.norm())
            if not error <= max(1e-4, 100 * self.eps.getTolerances()[0]):
                raise ConvergenceError(
                    f"The eigensolver ({self.eps.getType()}) returned a pair with the relative "
                    f"residual {error:.1e}, which is no eigenpair. Check petsc_options, and what "
                    "was set on the solver."
                )
            return x.array_r.copy()
