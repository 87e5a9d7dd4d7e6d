"""Finite element spaces, and the layout of their coefficients."""
