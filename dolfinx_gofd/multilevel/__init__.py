"""The multigrid hierarchy of the ordinary Laplacian, and the preconditioner built on it."""
