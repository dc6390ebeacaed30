"""Mesh adaptation by the moving mesh PDE (MMPDE) method."""
