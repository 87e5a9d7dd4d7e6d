#include "linalg/blocks.h"

#include <numeric>

#include "base/dispatch.h"
#include "base/parallel.h"

namespace chaosfem {
namespace {

constexpr Size chunk = 8192;

void require_same_shape(ConstBlock a, ConstBlock b) {
  require(a.rows == b.rows && a.columns == b.columns, "the blocks differ in shape");
}

double chunk_dot(const double* a, const double* b, Size count) {
  constexpr int width = 16;
  double sums[width] = {};
  Size k = 0;
  for (; k + width <= count; k += width)
    for (int lane = 0; lane < width; ++lane) sums[lane] += a[k + lane] * b[k + lane];
  for (; k < count; ++k) sums[0] += a[k] * b[k];
  return std::accumulate(sums, sums + width, 0.0);
}

template <class Part>
double sum_of_chunks(Size size, Part part) {
  std::vector<double> partial((size + chunk - 1) / chunk);
  parallel_for(size, chunk, [&](Size first, Size last) { partial[first / chunk] = part(first, last - first); });
  return std::accumulate(partial.begin(), partial.end(), 0.0);
}

}  // namespace

double dot(ConstBlock a, ConstBlock b) {
  require_same_shape(a, b);
  return sum_of_chunks(a.size(),
                       [&](Size first, Size count) { return chunk_dot(a.data + first, b.data + first, count); });
}

double update_residual(double step, ConstBlock w, Block r) {
  require_same_shape(w, r);
  return sum_of_chunks(r.size(), [=](Size first, Size count) {
    const double factor = step, *from = w.data + first;
    double* to = r.data + first;
    for (Size k = 0; k < count; ++k) to[k] -= factor * from[k];
    return chunk_dot(to, to, count);
  });
}

void update_direction(double step, double keep, ConstBlock z, Block p, Block x) {
  require_same_shape(z, p), require_same_shape(z, x);
  parallel_for(z.size(), chunk, [=](Size first, Size last) {
    const double a = step, b = keep;
    for (Size k = first; k < last; ++k) {
      const double old = p.data[k];
      x.data[k] += a * old;
      p.data[k] = z.data[k] + b * old;
    }
  });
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

void copy_columns(ConstBlock input, Size source, Block output, Size target) {
  const Size count = std::min(input.columns - source, output.columns - target);
  require(input.rows == output.rows && source >= 0 && target >= 0 && count >= 0, "the columns do not fit the blocks");
  parallel_for(input.rows, grain_for(count + 4), [&](Size first, Size last) {
    for (Size row = first; row < last; ++row) std::copy_n(input[row] + source, count, output[row] + target);
  });
}

void dense_product(ConstBlock a, ConstBlock b, Block c) {
  require(a.columns == b.rows && c.rows == a.rows && c.columns == b.columns && b.columns % mode_group == 0,
          "the matrices do not fit");
  constexpr Size height = 32, width = 64;
  const Size across = (b.columns + width - 1) / width, down = (a.rows + height - 1) / height;
  parallel_for(across * down, grain_for(a.columns * std::min(width, b.columns) * 8), [&](Size first, Size last) {
    for (Size tile = first; tile < last; ++tile) {
      const Size row = tile / across * height, column = tile % across * width;
      kernel().dense_product(a[row], b.data + column, c[row] + column, std::min(height, a.rows - row), a.columns,
                             std::min(width, b.columns - column), b.columns);
    }
  });
}

}  // namespace chaosfem
