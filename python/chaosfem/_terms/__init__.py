"""A problem as a list of terms. Nothing here knows how its randomness will be treated."""
