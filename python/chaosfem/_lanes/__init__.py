"""The terms on a mesh, acting on blocks with a draw in each vector lane, and their solver."""
