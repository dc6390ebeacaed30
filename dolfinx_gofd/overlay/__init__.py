"""What ties a mesh to the grid: its geometry, the spacing, the transfer and sampling."""
