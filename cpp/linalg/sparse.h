// Compressed sparse rows, with sorted columns.
#pragma once

#include <vector>

#include "base/buffer.h"
#include "base/parallel.h"

namespace chaosfem {

struct SparseMatrix {
  Size rows = 0, columns = 0;
  Buffer<Size> starts;
  Buffer<Index> indices;
  Buffer<double> values;

  Size nonzeros() const { return starts[rows]; }
  kernels::SparseRows view() const { return {starts.data(), indices.data(), values.data()}; }
  // Where an entry that is known to exist lies.
  Size position(Size row, Index column) const {
    Size k = starts[row];
    for (Size length = starts[row + 1] - k; length > 1; length -= length / 2)
      k += indices[k + length / 2] <= column ? length / 2 : 0;
    return k;
  }
  // output = initial + this * input, where `initial` may be null or the output itself
  void multiply(ConstBlock input, Block output, const double* initial = nullptr) const;
};

struct RowEntries {
  std::vector<Index> indices;
  std::vector<double> values;
  void add(Index column, double value) { indices.push_back(column), values.push_back(value); }
};

// Each thread's make_filler() returns filler(row, entries), which appends the row's entries.
template <class MakeFiller>
SparseMatrix build_rows(Size rows, Size columns, MakeFiller make_filler) {
  constexpr Size grain = 1024;
  SparseMatrix matrix{rows, columns, Buffer<Size>(rows + 1), {}, {}};
  std::vector<RowEntries> chunks((rows + grain - 1) / grain);
  parallel_workers(rows, grain, [&] {
    return [&, filler = make_filler(), entries = RowEntries()](Size first, Size last) mutable {
      entries.indices.clear(), entries.values.clear();
      for (Size row = first; row < last; ++row) {
        matrix.starts[row] = Size(entries.indices.size());
        filler(row, entries);
      }
      chunks[first / grain] = entries;
    };
  });
  std::vector<Size> offsets{0};
  for (const RowEntries& chunk : chunks) offsets.push_back(offsets.back() + Size(chunk.indices.size()));
  matrix.starts[rows] = offsets.back();
  matrix.indices = Buffer<Index>(offsets.back());
  matrix.values = Buffer<double>(offsets.back());
  parallel_for(rows, grain, [&](Size first, Size last) {
    const RowEntries& chunk = chunks[first / grain];
    const Size offset = offsets[first / grain];
    for (Size row = first; row < last; ++row) matrix.starts[row] += offset;
    std::copy(chunk.indices.begin(), chunk.indices.end(), matrix.indices.data() + offset);
    std::copy(chunk.values.begin(), chunk.values.end(), matrix.values.data() + offset);
  });
  return matrix;
}

// The entries of the first `rows` rows for which value(row, column, position) is not zero, with that value.
template <class Value>
SparseMatrix select_entries(const SparseMatrix& matrix, Size rows, Size columns, Value value) {
  SparseMatrix result{rows, columns, Buffer<Size>(rows + 1), {}, {}};
  const auto for_each_kept = [&](Size row, auto keep) {
    for (Size k = matrix.starts[row]; k < matrix.starts[row + 1]; ++k)
      if (const double kept = value(row, matrix.indices[k], k); kept != 0) keep(matrix.indices[k], kept);
  };
  parallel_for(rows, 1024, [&](Size first, Size last) {
    for (Size row = first; row < last; ++row) {
      Size count = 0;
      for_each_kept(row, [&](Index, double) { ++count; });
      result.starts[row + 1] = count;
    }
  });
  result.starts[0] = 0;
  for (Size row = 0; row < rows; ++row) result.starts[row + 1] += result.starts[row];
  result.indices = Buffer<Index>(result.nonzeros());
  result.values = Buffer<double>(result.nonzeros());
  parallel_for(rows, 1024, [&](Size first, Size last) {
    for (Size row = first, next = result.starts[first]; row < last; ++row)
      for_each_kept(row,
                    [&](Index column, double kept) { result.indices[next] = column, result.values[next++] = kept; });
  });
  return result;
}

// The first `size` rows and columns of a pattern with the given values, without zeros.
SparseMatrix leading_block(const SparseMatrix& pattern, const double* values, Size size);
SparseMatrix transposed(const SparseMatrix& matrix);
SparseMatrix product(const SparseMatrix& left, const SparseMatrix& right);

}  // namespace chaosfem
