"""A posteriori estimates of the error."""
