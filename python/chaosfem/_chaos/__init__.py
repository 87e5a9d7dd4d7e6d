"""Polynomial chaos: index sets, and the distributions with their polynomials."""
