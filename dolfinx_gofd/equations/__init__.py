"""From forms with fractional terms to vectors and matrices on the unknowns."""
