"""Mesh files, read into plain arrays."""
