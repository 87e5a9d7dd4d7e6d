"""Covariances and their Karhunen-Loève expansions.

Start at `field_expansion`, which joins a `domain`, a `prior` and any `measurements`, and warns of `lost_variance`.
`karhunen_loeve` finds the modes. Where no formula gives them, `covariance_modes` computes them as cubic splines on
a grid over the mesh's bounding box. From the top down:

- `term_count` finds how many terms keep a share of the variance.
- `first_grid` guesses a grid, and `grid_refinement` refines it until the modes are accurate.
- `grid_spectrum` sets up the eigenproblem G M c = λ c on one grid, and `grid_eigenpairs` solves it.
- G stands for the covariance: `projected_covariance` for a built-in one, `sampled_covariance` for a function.
  `conditioned_covariance` takes from it what `kriging` explains.
- M stands for the domain: `spline_mass` builds it from `grid_moments` of the `mesh_outline`.
"""
