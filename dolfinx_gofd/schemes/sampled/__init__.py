"""Huang and Shen's scheme: P1 functions are sampled at the points of the grid."""
