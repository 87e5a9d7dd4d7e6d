"""The discrete problem: the terms summed on a mesh and an index set, and its solution."""
