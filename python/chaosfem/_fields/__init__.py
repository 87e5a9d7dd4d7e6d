"""Random fields, and the coefficients and data that are made of them.

A parameter y_m is used as ξ_m = (y_m - its mean) / (its standard deviation), which the code calls `xi`.

An object such as a `Field` or a `Coefficient` is a description, which holds on any mesh. One whose name ends in
`Values` is that description at some quadrature points, with arrays of one value per point.

Read affine.py and field_values.py for fields, coefficient.py for what every coefficient provides, and composite.py for
the way from a user's input to one of the kinds in field_coefficients.py, parametric.py and mixture.py.
derived.py and copula.py build on parametric.py.
"""
