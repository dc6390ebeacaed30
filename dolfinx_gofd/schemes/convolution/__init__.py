"""The convolution with a radial kernel, on the grid of the split scheme."""
