#include "linalg/covariances.h"

namespace chaosfem {
namespace {

// The values value_of(row, column) on a pattern, of which each takes about `cost` operations.
template <class ValueOf>
Buffer<double> values_on(const SparseMatrix& pattern, Size cost, ValueOf value_of) {
  Buffer<double> values(pattern.nonzeros());
  const Size row_cost = cost * chunk_count(pattern.nonzeros(), std::max<Size>(pattern.rows, 1));
  parallel_for(pattern.rows, grain_for(row_cost), [&](Size first, Size last) {
    for (Size row = first; row < last; ++row)
      for (Size entry = pattern.starts[row]; entry < pattern.starts[row + 1]; ++entry)
        values[entry] = value_of(row, pattern.indices[entry]);
  });
  return values;
}

}  // namespace

Buffer<double> row_products(const SparseMatrix& pattern, ConstBlock block) {
  require(pattern.rows == block.rows && pattern.columns == block.rows, "the block does not fit the pattern");
  return values_on(pattern, block.columns, [&](Size row, Index column) {
    return std::transform_reduce(block[row], block[row] + block.columns, block[column], 0.0);
  });
}

Buffer<double> prolonged_products(const SparseMatrix& pattern, const SparseMatrix& prolongation,
                                  const SparseMatrix& coarse, const double* coarse_values) {
  const bool fine_fits = pattern.rows == prolongation.rows && pattern.columns == prolongation.rows;
  require(fine_fits && coarse.rows == prolongation.columns, "the prolongation does not fit the patterns");
  constexpr Size cost = 32;
  return values_on(pattern, cost, [&](Size row, Index column) {
    double sum = 0;
    for (Size a = prolongation.starts[row]; a < prolongation.starts[row + 1]; ++a)
      for (Size b = prolongation.starts[column]; b < prolongation.starts[column + 1]; ++b) {
        const double between = coarse_values[coarse.position(prolongation.indices[a], prolongation.indices[b])];
        sum += prolongation.values[a] * prolongation.values[b] * between;
      }
    return sum;
  });
}

}  // namespace chaosfem
