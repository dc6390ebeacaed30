"""The split Galerkin scheme: a far part on the grid, and a sparse near part on the mesh."""
