"""The stochastic Galerkin model: a problem's terms on a mesh, acting on blocks of chaos modes."""
