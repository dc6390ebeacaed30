"""Fractional terms as UFL forms."""
