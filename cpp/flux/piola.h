// Moves between a flux at the sites of a rule and its coefficients in a basis on the reference cell.
//
// Piola's transform takes a flux to the reference cell as |det J| J^-1 flux. It keeps the flow through every facet.
//
// A flux on a range of batches is a block with the rows (axis, site of the range). Coefficients are a block with the
// rows (cell, function) for the whole mesh.
#pragma once

#include "fem/flux.h"

namespace chaosfem {

// Sets each cell's coefficients to `projection` (functions, points * dim) times its flux on the reference cell.
void project_flux(const Rule& rule, BatchRange range, ConstBlock projection, ConstBlock flux, Block coefficients);

// The flux of the coefficients, for a basis with the `values` (points * dim, functions).
Matrix<double> evaluate_flux(const Rule& rule, BatchRange range, ConstBlock values, ConstBlock coefficients);

// The gradient of a finite element function, in the same rows as a flux.
Matrix<double> evaluate_gradient(const Basis& basis, BatchRange range, ConstBlock input);

}  // namespace chaosfem
