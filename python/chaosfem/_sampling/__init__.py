"""Runs of the sampler, and the check of their mesh."""
