"""The uniform grid and the operator on it. Nothing here knows of DOLFINx or PETSc."""
