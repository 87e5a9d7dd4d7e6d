"""The terms of the weak form, one file each, and the problem that is a list of them."""
