#include "fields/field_modes.h"

#include <cmath>

#include "base/dispatch.h"
#include "base/parallel.h"

namespace chaosfem {
namespace {

template <class Modes, class Kernel>
Matrix<double> evaluate(const Modes& modes, ConstBlock x, Size rows, Kernel run) {
  require(x.rows == modes.dim && x.columns % batch_size == 0, "the points do not fit the modes");
  Matrix<double> values(rows, x.columns);
  parallel_workers(x.columns, 256 * grain_for(128 * (modes.mode_count + 8)), [&] {
    return [&, workspace = Workspace()](Size first, Size last) mutable {
      const kernels::QPointRange range{x.columns, first, last};
      workspace.run([&](kernels::Scratch scratch) { return run(modes, x.data, range, values.values.data(), scratch); });
    };
  });
  return values;
}

}  // namespace

Matrix<double> wave_modes(const kernels::Waves& waves, ConstBlock x) {
  require_in_range({waves.axes, waves.wave_count, 1}, waves.dim, "no such axis");
  require_in_range({waves.wave_of, waves.mode_count, waves.dim}, waves.wave_count, "no such wave");
  return evaluate(waves, x, waves.sum_squares ? 1 : waves.mode_count, kernel().wave_modes);
}

Matrix<double> spline_modes(const kernels::Splines& splines, ConstBlock x) {
  return evaluate(splines, x, splines.mode_count, kernel().spline_modes);
}

void add_series(ConstBlock values, const std::vector<const Series*>& series, double* sums) {
  require(Size(series.size()) == values.rows && values.columns % batch_size == 0, "each row needs a series");
  parallel_for(values.columns, 512, [&](Size first, Size last) {
    for (Size row = 0; row < values.rows; ++row)
      kernel().add_series(series[row]->coefficients.data(), int(series[row]->coefficients.size()), series[row]->centre,
                          1 / series[row]->radius, values[row] + first, last - first, sums + first);
  });
}

Matrix<double> row_ranges(ConstBlock values) {
  require(values.columns > 0 && values.columns % batch_size == 0, "the rows must hold whole batches");
  Matrix<double> ranges(values.rows, 2);
  constexpr Size piece = 16384;
  const Size pieces = (values.columns + piece - 1) / piece;
  Matrix<double> partial(values.rows * pieces, 2);
  parallel_for(partial.rows, grain_for(values.columns), [&](Size first, Size last) {
    for (Size k = first; k < last; ++k) {
      const Size start = k % pieces * piece;
      kernel().value_range(values[k / pieces] + start, std::min(piece, values.columns - start), partial[k]);
    }
  });
  for (Size k = 0; k < partial.rows; ++k) {
    double* range = ranges[k / pieces];
    if (k % pieces == 0 || partial[k][0] < range[0] || std::isnan(partial[k][0])) range[0] = partial[k][0];
    if (k % pieces == 0 || partial[k][1] > range[1] || std::isnan(partial[k][1])) range[1] = partial[k][1];
  }
  return ranges;
}

Buffer<double> steepened(const double* slopes, const double* factors, Size size) {
  constexpr double growth = 0.8;
  constexpr double largest_square = 2.5;
  Buffer<double> result(size);
  parallel_for(size, 8192, [=, to = result.data()](Size first, Size last) {
    for (Size k = first; k < last; ++k) {
      const double linear = slopes[k] * factors[k];
      to[k] = linear * (1 + growth * std::min(linear * linear, largest_square));
    }
  });
  return result;
}

void exponentiate(Block values) {
  parallel_for(values.size(), 2048, [&](Size first, Size last) {
    for (Size k = first; k < last; ++k) values.data[k] = std::exp(values.data[k]);
  });
}

}  // namespace chaosfem
