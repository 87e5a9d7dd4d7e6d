// Chosen entries of B B^T, for a block B that is the prolongation of a coarser one.
//
// With them, the variance on a fine level needs the modes on their own levels only. The entries are those of a
// pattern, and the results are its values.
#pragma once

#include "linalg/sparse.h"

namespace chaosfem {

// Entry (i, j) is the dot product of the block's rows i and j, over the rising `columns` (count, 1).
Buffer<double> row_products(const SparseMatrix& pattern, ConstBlock block, View<const Index> columns);

// Entries of P C P^T. C has the pattern of P^T pattern P, which is `coarse`, and the given values.
Buffer<double> prolonged_products(const SparseMatrix& pattern, const SparseMatrix& prolongation,
                                  const SparseMatrix& coarse, const double* coarse_values);

}  // namespace chaosfem
