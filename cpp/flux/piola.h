// Converts between a flux σ at the quadrature points and its coefficients c_f in a basis f on the reference cell.
//
// Piola's transform relates the two, and keeps the flow through every facet:
//
//   σ(x) = J σ_ref(ξ) / |det J|,    σ_ref = Σ_f c_f f.
//
// A flux on a range of batches is a block with the rows (axis, q_point of the range). Coefficients are a block with the
// rows (cell, function) for the whole mesh. If the rule has frames, the axes are theirs.
#pragma once

#include "fem/flux.h"

namespace chaosfem {

// Sets the coefficients of each cell in the range to `projection` (functions, points * dim) times σ_ref at its points.
void project_flux(const Rule& rule, BatchRange range, ConstBlock projection, ConstBlock flux, Block coefficients);

// σ from its coefficients, for a basis with the `values` (points * dim, functions).
Matrix<double> evaluate_flux(const Rule& rule, BatchRange range, ConstBlock values, ConstBlock coefficients);

// grad u in the same rows as a flux, for the block `input` (dofs, padded modes).
Matrix<double> evaluate_gradient(const Basis& basis, BatchRange range, ConstBlock input);

// The same projection of T grad u on the whole mesh, where each column of the blocks `conductivity` (q_points) and
// `input` (dofs) is a draw. It also sets `resistivities` (cells) to one over the mean of T in each cell.
Matrix<double> project_draws(const Basis& basis, ConstBlock projection, ConstBlock conductivity, ConstBlock input,
                             Block resistivities);

}  // namespace chaosfem
