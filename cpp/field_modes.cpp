#include "field_modes.h"

#include <cmath>

#include "dispatch.h"
#include "parallel.h"

namespace chaosfem {
namespace {

template <class Modes, class Kernel>
Matrix<double> evaluate(const Modes& modes, ConstBlock x, Size scratch, Kernel run) {
  require(x.rows == modes.dim && x.columns % batch_size == 0, "the points do not fit the modes");
  Matrix<double> values(modes.mode_count, x.columns);
  parallel_workers(x.columns, 64 * grain_for(128 * (modes.mode_count + 8)), [&] {
    return [&, memory = scratch_for(scratch)](Size first, Size last) mutable {
      run(modes, x.data, {x.columns, first, last}, values.values.data(), memory.data());
    };
  });
  return values;
}

}  // namespace

Matrix<double> wave_modes(const kernels::Waves& waves, ConstBlock x) {
  require_in_range({waves.axes, waves.wave_count, 1}, waves.dim, "no such axis");
  require_in_range({waves.wave_of, waves.mode_count, waves.dim}, waves.wave_count, "no such wave");
  return evaluate(waves, x, 8 * Size(waves.wave_count), kernel().wave_modes);
}

Matrix<double> spline_modes(const kernels::Splines& splines, ConstBlock x) {
  return evaluate(splines, x, splines.stride, kernel().spline_modes);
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
  parallel_for(values.rows, grain_for(values.columns), [&](Size first, Size last) {
    for (Size row = first; row < last; ++row) {
      double low[batch_size], high[batch_size], poison[batch_size] = {};
      std::copy_n(values[row], batch_size, low), std::copy_n(values[row], batch_size, high);
      for (const double* next = values[row]; next != values[row + 1]; next += batch_size)
        for (int lane = 0; lane < batch_size; ++lane) {
          low[lane] = std::min(low[lane], next[lane]), high[lane] = std::max(high[lane], next[lane]);
          poison[lane] += 0 * next[lane];
        }
      for (int lane = 1; lane < batch_size; ++lane) poison[0] += poison[lane];
      ranges[row][0] = *std::min_element(low, low + batch_size) + poison[0];
      ranges[row][1] = *std::max_element(high, high + batch_size) + poison[0];
    }
  });
  return ranges;
}

void exponentiate(Block values) {
  parallel_for(values.size(), 2048, [&](Size first, Size last) {
    for (Size k = first; k < last; ++k) values.data[k] = std::exp(values.data[k]);
  });
}

}  // namespace chaosfem
