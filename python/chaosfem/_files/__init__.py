"""Reading meshes, and writing and loading solutions."""
