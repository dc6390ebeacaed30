"""Errors inside PETSc's solvers: how they reach the user, and how a solver gets over them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

_NOT_CONVERGED = 91  # PETSC_ERR_NOT_CONVERGED


@contextmanager
def explained(recover: Callable[[], None] = lambda: None) -> Iterator[None]:
    """A block that calls PETSc, and from which no error of PETSc's own escapes.

    An exception in a callback comes through as itself. That a solver did not converge is left to
    the caller to report. Anything else is the effect of a setting.

    Args:
        recover: Makes the solver usable again after it was cut short.
    """
    try:
        yield
    except (PETSc.Error, SystemError) as error:  # slepc4py garbles PETSc's errors.
        if getattr(error, "ierr", None) == _NOT_CONVERGED:
            return recover()
        cause: BaseException | None = error
        details = ""
        while isinstance(cause, PETSc.Error | SystemError):
            lines = [line for line in getattr(cause, "_traceback", []) if "() at " not in line]
            details = lines[-1].rstrip(".") if lines else details
            cause = cause.__cause__
        recover()
        try:
            raise cause or ValueError(
                f"PETSc cannot use these solver settings: {details or 'it gives no reason'}. "
                "Check petsc_options, and what was set on the solver."
            ) from None
        finally:
            del cause  # Otherwise the exception and its traceback form a cycle.


def renew(ksp: PETSc.KSP) -> None:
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
