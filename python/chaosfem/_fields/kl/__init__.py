"""Covariances, kriging and Karhunen-Loève expansions.

These know nothing of the eigenproblem:

- `covariance` has the built-in covariances, and `prior` takes any: also a function or a GSTools model.
- `domain` is the part of a mesh that a field is made for.
- `kriging` checks measurements, and conditions a prior on them.

The expansion starts at `expansion`. Where no formula gives the modes, they are cubic splines on a grid over the
mesh's bounding box. From the top down:

- `refinement` chooses the grid, and the number of terms that keeps a share of the variance.
- `eigenproblem` solves G M c = λ c on one grid, mostly by `lanczos`.
- G is the covariance, from `kernel`. M is the mass matrix over the domain, from `splines`.
"""
