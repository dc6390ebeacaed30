"""Plumbing: MPI, memory, ownership, options, argument checks, and bridges to PETSc and DOLFINx."""
