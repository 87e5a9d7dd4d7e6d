// Chosen entries of the covariance matrix C = B Bᵀ of nodal values, for a block B of modes other than the mean.
//
// The variance at a point is Σ_ij phi_i C[i][j] phi_j, so it only needs the entries of nodes that share a cell. A
// prolongation P takes C to P C Pᵀ. So the variance on a fine level needs each mode on its own level only.
//
// The entries are those of a `pattern` (nodes, nodes), and the results are (non-zeros of the pattern).
#pragma once

#include "linalg/sparse.h"

namespace chaosfem {

// C[i][j] = Σ block[i][alpha] block[j][alpha], over the alpha in the rising `columns` (count, 1).
Buffer<double> row_products(const SparseMatrix& pattern, ConstBlock block, View<const Index> columns);

// P C Pᵀ, for P (nodes, coarse nodes). C has the `coarse_values` on `coarse`, which is the pattern of Pᵀ pattern P.
Buffer<double> prolonged_products(const SparseMatrix& pattern, const SparseMatrix& prolongation,
                                  const SparseMatrix& coarse, const double* coarse_values);

}  // namespace chaosfem
