"""The cells of a mesh and its boundary, and the dofs that a space lays over them."""
