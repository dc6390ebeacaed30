"""Uniform grids: their choice, the spreading onto them, and products by FFT."""
