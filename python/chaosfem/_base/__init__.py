"""Errors, checks of arguments, threads and memory: what every other package uses."""
