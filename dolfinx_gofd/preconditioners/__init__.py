"""The preconditioners for an equation's Jacobian."""
