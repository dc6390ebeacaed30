"""A mesh's cells, boundary and dofs, with quadrature and assembly on NumPy arrays."""
