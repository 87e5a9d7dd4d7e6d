"""The public classes and functions. They check users' arguments and wrap the inner types."""
