// Rows of sums over a threaded loop, which do not depend on the number of threads.
#pragma once

#include "base/buffer.h"
#include "base/parallel.h"

namespace chaosfem {

// Each chunk of the loop adds to a row of its own, and the rows are added up in order.
class ChunkSums {
 public:
  // For `count` items of about `cost` operations each.
  ChunkSums(Size count, Size cost, Size columns)
      : grain_(std::max(grain_for(cost), count / most_chunks)),
        columns_(columns),
        rows_(chunk_count(count, grain_), chunk_count(columns, line) * line) {
    std::fill_n(rows_[0], rows_.values.size(), 0.0);
  }

  Size grain() const { return grain_; }
  // The row of the chunk that starts at this item.
  double* of_chunk(Size first) { return rows_[first / grain_]; }

  // The sum of all rows, (columns).
  Buffer<double> totals() const {
    Buffer<double> sums(columns_, 0.0);
    for (Size chunk = 0; chunk < rows_.rows; ++chunk)
      for (Size column = 0; column < columns_; ++column) sums[column] += rows_[chunk][column];
    return sums;
  }

 private:
  static constexpr Size most_chunks = 256;
  static constexpr Size line = 8;  // rows are whole cache lines, so that threads share none

  Size grain_, columns_;
  Matrix<double> rows_;
};

}  // namespace chaosfem
