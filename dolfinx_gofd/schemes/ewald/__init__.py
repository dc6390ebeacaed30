"""scheme="galerkin" and scheme="corrected": finite elements with an Ewald splitting."""
