"""The residual, the Jacobian and the Dirichlet values of a form with fractional terms."""
