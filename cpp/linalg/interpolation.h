// Better interpolation for algebraic multigrid.
//
// The classical weights take a node from its strong coarse neighbours alone. They often miss constants, and nearly
// always linear functions, so that smooth functions have a large error on the coarse level. Three steps mend a row:
// a Jacobi step, a cut to the largest weights, and the least change of those that reproduces linear functions.
#pragma once

#include "linalg/sparse.h"

namespace chaosfem {

struct FineNodes {
  ConstBlock points;      // (rows, dim)
  const double* heights;  // the logarithm of the coefficient. Where it jumps, linear functions are not smooth
  const bool* is_coarse;  // those that keep their row
};

// The prolongation for the same coarse nodes, with at most `most_entries` in a row.
SparseMatrix improved_prolongation(const SparseMatrix& matrix, const SparseMatrix& prolongation, const FineNodes& nodes,
                                   int most_entries);

}  // namespace chaosfem
