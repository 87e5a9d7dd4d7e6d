"""The sampler's speed, the honesty of its standard errors, and where it overtakes `adapt`."""
