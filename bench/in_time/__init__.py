"""Accuracy and speed in time."""
