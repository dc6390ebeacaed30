"""Reading meshes from files, and writing files safely."""
