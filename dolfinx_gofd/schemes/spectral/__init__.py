"""The power of the finite element Laplacian, by rational approximation."""
