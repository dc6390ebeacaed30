"""Exterior data: the values of an operand outside the domain."""
