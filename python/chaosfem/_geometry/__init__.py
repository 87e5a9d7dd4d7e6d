"""Meshes, reference elements and functions of space."""
