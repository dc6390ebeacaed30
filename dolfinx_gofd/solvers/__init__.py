"""Linear, nonlinear and eigenvalue problems, and their preconditioners."""
