"""Covariances and their Karhunen-Loève expansions."""
