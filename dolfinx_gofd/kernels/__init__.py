"""Kernels, their symbols and stencils, and Ewald's splitting. It needs only NumPy and SciPy."""
