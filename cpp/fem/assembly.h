// Stiffness matrices and load vectors.
#pragma once

#include "chaos/multiplier.h"
#include "fem/basis.h"
#include "linalg/sparse.h"

namespace chaosfem {

// The zero matrix with an entry for every two functions that share a cell.
SparseMatrix sparsity_pattern(const DofMap& dofs);

// K_term = the integral of t_term grad phi_i . grad phi_j, as an array (non-zeros of the pattern, terms).
Matrix<double> stiffness_values(const Basis& basis, const SparseMatrix& pattern, const ChaosTerms& terms);

// The diagonals (cells, functions) of the element matrices of one term.
Matrix<double> element_diagonals(const Basis& basis, const ChaosTerms& term);

// The integral of density * phi_i. `values` has shape (points, functions); a null density is one.
Buffer<double> load_vector(const Basis& basis, ConstBlock values, const double* density);

// The function with these nodal values, at the sites. `values` are (points, functions) on the reference cell.
Buffer<double> site_values(const Basis& basis, ConstBlock values, const double* nodal);

// (cells, pairs): where the pattern has each of these pairs of a cell's functions, above its diagonal.
Matrix<Index> pair_positions(const DofMap& dofs, const SparseMatrix& pattern, View<const Index> pairs);

}  // namespace chaosfem
