"""Distributions, and the polynomials that are orthonormal for them."""
