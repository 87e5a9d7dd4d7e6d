"""Distributions, index sets, random fields and coefficients."""
