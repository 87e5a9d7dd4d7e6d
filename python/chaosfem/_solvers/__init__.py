"""Conjugate gradients and multigrid. They know matrices and layouts, and no physics."""
