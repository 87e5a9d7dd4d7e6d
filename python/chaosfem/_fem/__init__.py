"""Finite element spaces, and the layout of their coefficients.

space.py numbers the functions, elements.py adds quadrature rules, and layout.py gives the shape of a block of
coefficients. Several ranks also need shared_space.py, ghosts.py and cyclic_distribution.py.
"""
