"""Whether `adapt`, `bound` and `bracket` tell the truth, on problems drawn at random with independent answers."""
