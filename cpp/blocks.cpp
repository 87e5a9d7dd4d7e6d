#include "blocks.h"

#include <numeric>

#include "dispatch.h"
#include "parallel.h"

namespace chaosfem {
namespace {

constexpr Size chunk = 8192;

void require_same_shape(ConstBlock a, ConstBlock b) {
  require(a.rows == b.rows && a.columns == b.columns, "the blocks differ in shape");
}

}  // namespace

double dot(ConstBlock a, ConstBlock b) {
  require_same_shape(a, b);
  std::vector<double> partial((a.size() + chunk - 1) / chunk);
  parallel_for(a.size(), chunk, [&](Size first, Size last) {
    constexpr int width = 16;
    double sums[width] = {};
    Size k = first;
    for (; k + width <= last; k += width)
      for (int lane = 0; lane < width; ++lane) sums[lane] += a.data[k + lane] * b.data[k + lane];
    for (; k < last; ++k) sums[0] += a.data[k] * b.data[k];
    partial[first / chunk] = std::accumulate(sums, sums + width, 0.0);
  });
  return std::accumulate(partial.begin(), partial.end(), 0.0);
}

Buffer<double> column_dots(ConstBlock a, ConstBlock b) {
  require_same_shape(a, b);
  const Size grain = std::max<Size>(256, a.rows / 256);
  Matrix<double> partial((a.rows + grain - 1) / grain, a.columns);
  parallel_for(a.rows, grain, [&](Size first, Size last) {
    std::vector<double> sums(a.columns, 0.0);
    for (Size row = first; row < last; ++row)
      for (Size c = 0; c < a.columns; ++c) sums[c] += a[row][c] * b[row][c];
    std::copy(sums.begin(), sums.end(), partial[first / grain]);
  });
  Buffer<double> sums(a.columns, 0.0);
  for (Size row = 0; row < partial.rows; ++row)
    for (Size c = 0; c < a.columns; ++c) sums[c] += partial[row][c];
  return sums;
}

void combine(double a, ConstBlock x, double b, Block y) {
  require_same_shape(x, y);
  parallel_for(x.size(), chunk, [&](Size first, Size last) {
    const double scale = a, keep = b, *from = x.data;
    double* to = y.data;
    if (keep == 0) {
      for (Size k = first; k < last; ++k) to[k] = scale * from[k];
    } else {
      for (Size k = first; k < last; ++k) to[k] = scale * from[k] + keep * to[k];
    }
  });
}

void fill_zero(Block block) {
  parallel_for(block.size(), 4 * chunk,
               [&](Size first, Size last) { std::fill(block.data + first, block.data + last, 0.0); });
}

void take_rows(ConstBlock input, const Index* rows, Block output) {
  parallel_for(output.rows, grain_for(output.columns + 4), [&](Size first, Size last) {
    for (Size row = first; row < last; ++row) {
      require(rows[row] < input.rows, "no such row");
      const Size count = rows[row] < 0 ? 0 : std::min(input.columns, output.columns);
      if (count) std::copy_n(input[rows[row]], count, output[row]);
      std::fill(output[row] + count, output[row + 1], 0.0);
    }
  });
}

void dense_product(ConstBlock a, ConstBlock b, Block c) {
  require(a.columns == b.rows && c.rows == a.rows && c.columns == b.columns && b.columns % mode_group == 0,
          "the matrices do not fit");
  parallel_for(a.rows, 4 * grain_for(b.size() / 2), [&](Size first, Size last) {
    kernel().dense_product(a[first], b.data, c[first], last - first, a.columns, b.columns);
  });
}

}  // namespace chaosfem
