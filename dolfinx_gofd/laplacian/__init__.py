"""Solvers for the ordinary Laplacian, which share one multigrid hierarchy."""
