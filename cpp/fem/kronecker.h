// The sum of G_gamma (x) K_gamma, applied without being formed.
#pragma once

#include "chaos/triple_products.h"
#include "linalg/sparse.h"

namespace chaosfem {

// Rows of like length go in slices of batch_size, one per lane. A slice keeps only the terms that do not
// vanish on it, which makes coefficients with local modes cheap.
class KroneckerOperator {
 public:
  // `values` has shape (non-zeros of the pattern, gammas).
  KroneckerOperator(const SparseMatrix& pattern, ConstBlock values, const TripleProducts& products);

  // Blocks may stop short of the last rows, as in flux.h.
  void apply(ConstBlock input, Block output, bool add = false) const;
  // Multiply-adds of one product, without those of the padding.
  double useful_operations() const { return useful_operations_; }

 private:
  struct Slice {
    Index rows[batch_size];  // past the matrix where the slice is not full
    int width;
    Index term_count;
    Size first_column, first_value;
  };
  void arrange_rows(const SparseMatrix& pattern);

  Size size_;
  Index inputs_, outputs_;
  double useful_operations_ = 0;
  std::vector<Slice> slices_;
  Matrix<Index> terms_;
  Buffer<Index> columns_;
  Buffer<double> values_;
  std::vector<Size> term_starts_;
  std::vector<kernels::Coupling> couplings_;
};

}  // namespace chaosfem
