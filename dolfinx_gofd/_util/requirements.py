"""Fail on import, with a remedy, unless a usable DOLFINx is installed."""

import contextlib
import importlib.util
import re
import warnings

_OLDEST = (0, 10)
_NEWEST = (0, 11)
_NEEDS = "dolfinx_gofd needs DOLFINx 0.10 or 0.11"

if importlib.util.find_spec("dolfinx") is None:
    raise ImportError(
        f"{_NEEDS}, but there is none. Install conda-forge's fenics-dolfinx, or install this "
        "package with its 'wheels' extra (pip install '.[wheels]' in the checkout)."
    )

# From here on there is a DOLFINx, beside which the wheel would bring a second PETSc.
try:
    # The DOLFINx wheel only loads once mpi4py has.
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ImportError as error:
    raise ImportError(
        f"{_NEEDS}, but the one that is installed cannot be imported ({error}). Repair that "
        "installation, or start in a new environment."
    ) from error

DOLFINX_VERSION = tuple(int(part) for part in re.findall(r"\d+", dolfinx.__version__)[:2])
if DOLFINX_VERSION < _OLDEST:
    raise ImportError(
        f"{_NEEDS}, but found {dolfinx.__version__}. Upgrade it in the way that it was installed, "
        "as by 'conda install -c conda-forge python=3.12 fenics-dolfinx=0.11'."
    )
if DOLFINX_VERSION > _NEWEST:
    warnings.warn(
        f"dolfinx_gofd is tested with DOLFINx 0.10 and 0.11, but found {dolfinx.__version__}. Run "
        "its tests before you trust the results.",
        stacklevel=2,
    )
if not dolfinx.has_petsc4py:
    raise ImportError(
        f"{_NEEDS} with petsc4py, but this one was built without it. Build it again with PETSc, "
        "or install conda-forge's fenics-dolfinx in a new environment."
    )

# SLEPc is optional, but hangs at exit if only some ranks have started it.
with contextlib.suppress(ImportError):
    from slepc4py import SLEPc  # noqa: F401
