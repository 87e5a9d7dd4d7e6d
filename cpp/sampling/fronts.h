// The symbolic analysis for kernels/lane_cholesky.h. It is done once, and serves all draws.
//
// The elimination tree gives each unknown a parent, and a count of its column of L. Children join their parents where
// one larger front costs less than two. Each front then gets its rows, and its places in the factor and on the stack.
//
// Source: T. A. Davis, Direct methods for sparse linear systems, 2006, chapter 4.
#pragma once

#include "kernels/lanes.h"
#include "linalg/sparse.h"

namespace chaosfem {

// In both, `pattern` is symmetric with its diagonal, and `order` (rows) lists its rows as they are to be eliminated.

// The multiplications of a factorisation. Counting stops once they pass `limit`.
double factorisation_work(const SparseMatrix& pattern, const Index* order, double limit);

class FrontTree {
 public:
  FrontTree(const SparseMatrix& pattern, const Index* order);

  kernels::Fronts view() const;

 private:
  void find_rows(const SparseMatrix& pattern);
  void place_updates(const List<Index>& parents);

  List<kernels::Front> fronts_;
  List<Index> order_, rows_, parent_rows_;
  List<kernels::FrontEntry> entries_;
  List<char> are_mirrored_;
  Size factor_size_ = 0, stack_size_ = 0;
};

// The strict lower triangle of a symmetric pattern, whose entries are a LaneMatrix's couplings.
struct LowerPattern {
  explicit LowerPattern(const SparseMatrix& pattern);

  // Which coupling the entry (i, j) or (j, i) is, for i ≠ j.
  Index place(Index i, Index j) const;
  // The same, or -1 if the pattern lacks it.
  Index find(Index i, Index j) const;

  List<Size> starts;
  List<Index> columns;
};

}  // namespace chaosfem
