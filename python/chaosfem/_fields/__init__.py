"""Random fields, and the coefficients that are made of them."""
