// Sparse Cholesky solves for all modes at once.
#pragma once

#include "linalg/sparse.h"

namespace chaosfem {

class Cholesky {
 public:
  // Throws std::domain_error unless the symmetric matrix is positive definite.
  explicit Cholesky(const SparseMatrix& matrix);
  void solve(ConstBlock right_side, Block solution) const;

 private:
  Buffer<Index> new_row_;
  Buffer<double> inverse_diagonal_;
  SparseMatrix lower_, upper_;  // the factor and its transpose, negated and without the diagonal
};

}  // namespace chaosfem
