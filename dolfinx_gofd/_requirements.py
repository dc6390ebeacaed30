"""Fail on import, with a remedy, unless a usable DOLFINx is installed."""

import contextlib
import re
import warnings

_REMEDY = (
    "Install this package with its 'wheels' extra (pip install '.[wheels]' in the checkout), "
    "or into a conda, Spack or Docker environment that has DOLFINx 0.11 with petsc4py."
)

try:
    # The DOLFINx wheel only loads once mpi4py has.
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ImportError as error:
    raise ImportError(f"dolfinx_gofd needs DOLFINx 0.11 or later ({error}). {_REMEDY}") from error

_version = [int(part) for part in re.findall(r"\d+", dolfinx.__version__)[:2]]
if _version < [0, 11]:
    raise ImportError(
        f"dolfinx_gofd needs DOLFINx 0.11 or later, but found {dolfinx.__version__}. {_REMEDY}"
    )
if _version > [0, 11]:
    warnings.warn(
        f"dolfinx_gofd is tested with DOLFINx 0.11, but found {dolfinx.__version__}. Run its "
        "tests before you trust the results.",
        stacklevel=2,
    )
if not dolfinx.has_petsc4py:
    raise ImportError(f"dolfinx_gofd needs a DOLFINx that was built with petsc4py. {_REMEDY}")

# SLEPc is optional, but hangs at exit if only some ranks have started it.
with contextlib.suppress(ImportError):
    from slepc4py import SLEPc  # noqa: F401
