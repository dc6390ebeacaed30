"""Helpers for MPI, PETSc, UFL and Numba, and checks of arguments."""
