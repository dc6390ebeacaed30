"""Functions in a weighted basis, and all of their state."""
