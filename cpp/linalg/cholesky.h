// Sparse Cholesky solves for all modes at once.
//
// Eigen factorises P A P^T = L L^T, with a permutation P that keeps L sparse. The triangular solves are our own, since
// they work on a whole row of modes for each entry of L.
#pragma once

#include "linalg/sparse.h"

namespace chaosfem {

class Cholesky {
 public:
  // Throws std::domain_error unless the symmetric matrix is positive definite.
  explicit Cholesky(const SparseMatrix& matrix);

  // Solves A solution = right_side. Both blocks are (rows of A, padded modes).
  void solve(ConstBlock right_side, Block solution) const;

 private:
  Size groups_per_strip(Size groups) const;
  void solve_strip(ConstBlock right_side, Block solution, Size first_column, Block strip) const;

  Buffer<Index> permuted_row_;       // where P moves each row
  Buffer<double> inverse_diagonal_;  // of L
  SparseMatrix lower_;               // -L without its diagonal, as sweep_rows needs it
  SparseMatrix upper_;               // the transpose of that
};

}  // namespace chaosfem
