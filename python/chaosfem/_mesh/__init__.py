"""Reference cells, meshes, refinement, and functions of space."""
