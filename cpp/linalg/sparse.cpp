#include "linalg/sparse.h"

#include <numeric>

#include "base/dispatch.h"

namespace chaosfem {

void SparseMatrix::multiply(ConstBlock input, Block output, const double* initial) const {
  require(input.rows == columns && output.rows == rows && input.columns == output.columns &&
              input.columns % mode_group == 0,
          "the blocks do not fit the matrix");
  const kernels::RowTask task{view(), input.data, initial, nullptr, output.data, input.columns};
  parallel_for(rows, grain_for(input.columns + 8),
               [&](Size first, Size last) { kernel().combine_rows(task, first, last, 1); });
}

SparseMatrix leading_block(const SparseMatrix& pattern, const double* values, Size size) {
  require(size >= 0 && size <= pattern.rows, "the block is larger than the matrix");
  return select_entries(pattern, size, size, [&](Size, Index column, Size k) { return column < size ? values[k] : 0; });
}

SparseMatrix transposed(const SparseMatrix& matrix) {
  const Size count = matrix.nonzeros();
  SparseMatrix result{matrix.columns, matrix.rows, Buffer<Size>(matrix.columns + 2, 0), Buffer<Index>(count),
                      Buffer<double>(count)};
  // Counts sit two places on, so that filling moves each start to where it belongs.
  for (Size k = 0; k < count; ++k) ++result.starts[matrix.indices[k] + 2];
  std::partial_sum(result.starts.data(), result.starts.data() + matrix.columns + 2, result.starts.data());
  for (Size row = 0; row < matrix.rows; ++row)
    for (Size k = matrix.starts[row]; k < matrix.starts[row + 1]; ++k) {
      const Size to = result.starts[matrix.indices[k] + 1]++;
      result.indices[to] = Index(row), result.values[to] = matrix.values[k];
    }
  return result;
}

SparseMatrix product(const SparseMatrix& left, const SparseMatrix& right) {
  require(left.columns == right.rows, "the matrices do not fit");
  return build_rows(left.rows, right.columns, [&] {
    return [&, sums = Buffer<double>(right.columns, 0.0), last_row = Buffer<Index>(right.columns, -1),
            found = Buffer<Index>(right.columns + 1)](Size row, RowEntries& entries) mutable {
      Index* end = found.data();
      for (Size k = left.starts[row]; k < left.starts[row + 1]; ++k) {
        const double factor = left.values[k];
        for (Size l = right.starts[left.indices[k]], stop = right.starts[left.indices[k] + 1]; l < stop; ++l) {
          const Index column = *end = right.indices[l];
          end += last_row[column] != row;
          last_row[column] = Index(row);
          sums[column] += factor * right.values[l];
        }
      }
      std::sort(found.data(), end);
      for (const Index* column = found.data(); column != end; ++column) {
        entries.add(*column, sums[*column]);
        sums[*column] = 0;
      }
    };
  });
}

}  // namespace chaosfem
