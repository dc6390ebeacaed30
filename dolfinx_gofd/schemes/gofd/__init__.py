"""scheme="linear": Huang and Shen's grid-overlay finite difference method."""
