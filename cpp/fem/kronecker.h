// The Galerkin operator Σ G_gamma ⊗ K_gamma from assembled stiffness matrices, applied without being formed:
//
//   output[i][alpha] = Σ_gamma Σ_beta G_gamma[alpha][beta] Σ_j K_gamma[i][j] input[j][beta].
//
// The K_gamma share one pattern, and are stored in the sliced ELLPACK format. Rows of like length go in *slices* of
// batch_size, one for each lane, and are padded with zeros to the slice's width. A slice keeps only the terms gamma
// that do not vanish on it, which makes coefficients with local modes cheap.
#pragma once

#include "chaos/triple_products.h"
#include "linalg/sparse.h"

namespace chaosfem {

class KroneckerOperator {
 public:
  // `values` has shape (non-zeros of the pattern, gammas).
  KroneckerOperator(const SparseMatrix& pattern, ConstBlock values, const TripleProducts& products);

  // The input is (dofs, padded columns of G), and the output (dofs, padded rows of G). Either may stop short of the
  // last dofs, as in flux.h. With `add` the product is added to the output.
  void apply(ConstBlock input, Block output, bool add = false) const;

 private:
  struct Slice {
    Index rows[batch_size];  // numbers from size_ on fill the last slice
    int width;               // the non-zeros of its longest row
    Index term_count;
    Size first_column, first_value;  // in columns_ and values_
  };
  std::pair<Size, Size> extent(const SparseMatrix& pattern, Index row) const;
  void arrange_rows(const SparseMatrix& pattern);
  void find_terms(const SparseMatrix& pattern, ConstBlock values);
  void copy_values(const SparseMatrix& pattern, ConstBlock values);

  Size size_;
  Index inputs_, outputs_;
  std::vector<Slice> slices_;
  Matrix<Index> terms_;                // (slices, gammas): each slice's term_count terms come first
  Buffer<Index> columns_;              // (width, batch_size) for each slice
  Buffer<double> values_;              // (term_count, width, batch_size) for each slice
  std::vector<Size> term_starts_;      // (gammas + 1): where each begins in couplings_
  List<kernels::Coupling> couplings_;  // by term, and within it by column
};

}  // namespace chaosfem
