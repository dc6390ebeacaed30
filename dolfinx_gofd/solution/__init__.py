"""Functions that carry a boundary layer."""
