"""The chaos expansion of a user's function, by adaptive sparse grids."""
