"""Normal fields with all of their variance, as quadratic splines with random coefficients. From the top down:

- `process` makes a field and draws it, with quasi-random numbers on its leading modes.
- `conditioning` makes each draw honour the measurements.
- `split` writes the covariance as a sum of `parts`: a periodic one, and one of low rank.
- `spacing` chooses how fine the `grid` of the splines is.
- `variogram` probes a covariance for its stationarity, its principal axes and its lengths.
"""
