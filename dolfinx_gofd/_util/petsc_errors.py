"""Errors inside PETSc's solvers: how they reach the user, and how a solver gets over them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from dolfinx_gofd._util.compat import petsc_traceback

_NOT_CONVERGED = 91  # PETSC_ERR_NOT_CONVERGED
# PETSC_ERR_MEM, _MAT_LU_ZRPVT, _FP, _LIB, _MAT_CH_ZRPVT, _SYS and _MPI. No setting is to blame.
_FAILURES = (55, 71, 72, 76, 81, 88, 98)


class ConvergenceError(RuntimeError):
    """An iterative solver stopped without reaching its tolerance."""


def reason_name(reasons: type, code: int) -> str:
    """The name of a PETSc or SLEPc converged reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


@contextmanager
def explain_petsc_errors(recover: Callable[[], None] = lambda: None) -> Iterator[None]:
    """A block that calls a solver. An exception in a callback comes through as itself.

    That the solver did not converge is left to the caller to report. If PETSc refuses a setting,
    its error becomes the cause of a ValueError. Any other error of its own stays as it is.

    Args:
        recover: Makes the solver usable again after it was cut short.
    """
    try:
        yield
    except (PETSc.Error, SystemError) as error:  # slepc4py garbles PETSc's errors.
        recover()
        cause: BaseException | None = error
        code, lines = None, []
        while isinstance(cause, PETSc.Error | SystemError):
            code = getattr(cause, "ierr", code)
            lines += [line for line in petsc_traceback(cause) if "() at " not in line]
            cause = cause.__cause__
        try:
            if cause is not None:
                raise cause from None
        finally:
            del cause  # Otherwise the exception and its traceback form a cycle.
        if code in _FAILURES:
            raise
        if code != _NOT_CONVERGED:
            raise ValueError(
                f"PETSc reports: {(lines or ['no reason'])[-1].rstrip('.')}. "
                "Check petsc_options, and what was set on the solver."
            ) from error


def reset_after_error(ksp: PETSc.KSP) -> None:
    """Make a KSP usable after a solve that was cut short. Collective.

    Its work vectors are still locked, and its PC still counts that solve as under way.
    """
    operators, old, pc = ksp.getOperators(), ksp.getPC(), PETSc.PC().create(ksp.comm)
    pc.setOptionsPrefix(old.getOptionsPrefix())
    pc.setType(old.getType() or "none")
    if old.getType() == "python":
        pc.setPythonContext(old.getPythonContext())
    pc.setFromOptions()
    ksp.reset()
    ksp.setPC(pc)
    ksp.setOperators(*operators)
