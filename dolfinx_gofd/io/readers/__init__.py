"""Readers of mesh files, which run in a process of their own.

gmsh has global state, which belongs to the caller, and every library here may print, exit or crash
on a damaged file. That process imports this folder alone, without DOLFINx or MPI, so its modules
import each other relatively.
"""
