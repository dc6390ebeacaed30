"""Discretisations of the operator. Solvers see them only through ``scheme.Scheme``."""
