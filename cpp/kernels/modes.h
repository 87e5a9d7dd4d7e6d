// The modes of random fields, and Chebyshev series of them, at many quadrature points.
//
// `Waves` and `Splines` in kernels.h give the formulas. The points x are (dim, stride), and the values (modes, stride).
// These are the spatial modes a_m(x) of a field a_0 + Σ a_m(x) y_m, and not chaos modes.
#pragma once

#include "gather.h"

namespace chaosfem::kernels {
namespace {

CHAOSFEM_INLINE Vec nearest_integer(Vec value) {
  constexpr double shift = 6755399441055744.0;  // 1.5 * 2^52: adding it rounds the fraction away
  return (value + shift) - shift;
}

// cos(pi t) = sin(pi (1/2 - |r|)), with r in [-1, 1] equal to t modulo 2, by the sine's Taylor series
CHAOSFEM_INLINE Vec cos_pi(Vec t) {
  const Vec r = t - 2 * nearest_integer(0.5 * t);
  const Vec angle = 3.141592653589793 * (0.5 - magnitude(r));
  const Vec square = angle * angle;
  Vec sum = splat(1);
  CHAOSFEM_UNROLL
  for (int k = 10; k > 0; --k) sum = 1 - square * (1.0 / (2 * k * (2 * k + 1))) * sum;
  return angle * sum;
}

// Many modes share a wave, so each wave is evaluated once, into a table (waves, tile) for a tile of points.
inline Bytes wave_modes(const Waves& waves, const double* x, const QPointRange& range, double* values,
                        Scratch scratch) {
  // Several vectors at a time, so that each mode's row is written in whole cache lines.
  constexpr Size tile = 8 * batch_size;
  Arena arena(scratch);
  double* table = reinterpret_cast<double*>(arena.take(waves.wave_count * tile / lanes));
  if (!arena.fits()) return arena.taken();

  for (Size first = range.first; first < range.last; first += tile) {
    const Size count = range.last - first < tile ? range.last - first : tile;
    for (Index w = 0; w < waves.wave_count; ++w) {
      const double* along = x + waves.axes[w] * range.stride + first;
      const double origin = waves.origin[waves.axes[w]], frequency = waves.frequencies[w], phase = waves.phases[w];
      for (Size k = 0; k < tile; k += lanes)
        store(table + w * tile + k, k < count ? cos_pi(frequency * (load(along + k) - origin) + phase) : Vec{});
    }
    const auto mode_at = [&](Index m, Size k) {
      const Index* of = waves.wave_of + Size(m) * waves.dim;
      const Vec value = waves.amplitudes[m] * load(table + of[0] * tile + k) * load(table + of[1] * tile + k);
      return waves.dim == 3 ? value * load(table + of[2] * tile + k) : value;
    };
    for (Index m = 0; m < waves.mode_count && !waves.sum_squares; ++m)
      for (Size k = 0; k < count; k += lanes) store(values + m * range.stride + first + k, mode_at(m, k));
    for (Size k = 0; k < count && waves.sum_squares; k += 8 * lanes) {
      Vec sums[8] = {};
      for (Index m = 0; m < waves.mode_count; ++m) {
        CHAOSFEM_UNROLL
        for (int v = 0; v < 8; ++v) sums[v] += mode_at(m, k + v * lanes) * mode_at(m, k + v * lanes);
      }
      for (int v = 0; v < 8 && k + v * lanes < count; ++v) store(values + first + k + v * lanes, sums[v]);
    }
  }
  return arena.taken();
}

// The 4^dim B-splines that are non-zero at a point. Their coefficients lie in *lines* of four along the last axis.
struct SplineTaps {
  int lines = 1;
  Index first_rows[16];     // (lines): the first coefficient of each line
  double line_weights[16];  // (lines): the product of the B-splines along the other axes
  double weights[4];        // the B-splines along the last axis

  CHAOSFEM_INLINE SplineTaps(const Splines& splines, const double* x, Size stride) {
    first_rows[0] = 0;
    line_weights[0] = 1;
    for (int axis = 0;; ++axis, lines *= 4) {
      const double t = (x[axis * stride] - splines.origin[axis]) / splines.spacing[axis];
      const Index last = splines.intervals[axis] - 1;
      // Points just outside the grid extend its outermost intervals.
      const Index i = t >= last ? last : t > 0 ? Index(t) : 0;
      const double s = t - i;
      const double r = 1 - s;
      weights[0] = r * r * r * (1.0 / 6);
      weights[1] = 2.0 / 3 - s * s * (1 - s / 2);
      weights[2] = 2.0 / 3 - r * r * (1 - r / 2);
      weights[3] = s * s * s * (1.0 / 6);
      for (int line = 0; line < lines; ++line) first_rows[line] = first_rows[line] * (last + 4) + i;
      if (axis == splines.dim - 1) return;
      for (int old = lines - 1; old >= 0; --old)
        for (int k = 3; k >= 0; --k) {
          first_rows[4 * old + k] = first_rows[old] + k;
          line_weights[4 * old + k] = line_weights[old] * weights[k];
        }
    }
  }

  // The values of `run_length` modes from `mode` on. Each line has its own sum, so that none waits for another.
  CHAOSFEM_INLINE Run sum(const Splines& splines, Size mode) const {
    const Size stride = splines.stride;
    Run total = {};
    for (int line = 0; line < lines; ++line) {
      const double* from = splines.coefficients + first_rows[line] * stride + mode;
      Run along = weights[0] * load_run(from);
      for (int k = 1; k < 4; ++k) along += weights[k] * load_run(from + k * stride);
      total += line_weights[line] * along;
    }
    return total;
  }
};

// Vectors run over the modes here, since each point has its own coefficients. Each batch is then transposed.
inline Bytes spline_modes(const Splines& splines, const double* x, const QPointRange& range, double* values,
                          Scratch scratch) {
  Arena arena(scratch);
  double* by_q_point = reinterpret_cast<double*>(arena.take(splines.stride * batch_size / lanes));
  if (!arena.fits()) return arena.taken();

  const double* q_point_rows[batch_size];
  for (int lane = 0; lane < batch_size; ++lane) q_point_rows[lane] = by_q_point + lane * splines.stride;
  for (Size first = range.first; first < range.last; first += batch_size) {
    for (int lane = 0; lane < batch_size; ++lane) {
      const SplineTaps taps(splines, x + first + lane, range.stride);
      double* to = by_q_point + lane * splines.stride;
      for (Size mode = 0; mode < splines.stride; mode += run_length) store_run(to + mode, taps.sum(splines, mode));
    }
    for (Index mode = 0; mode < splines.mode_count; mode += mode_group)
      for (int lane = 0; lane < batch_size; lane += lanes) {
        Vec group[mode_group];
        gather_group(q_point_rows + lane, mode, group);
        for (int k = 0; k < mode_group && mode + k < splines.mode_count; ++k)
          store(values + (mode + k) * range.stride + first + lane, group[k]);
      }
  }
  return arena.taken();
}

inline void value_range(const double* values, Size size, double* range) {
  constexpr int width = batch_size / lanes;
  Vec low[width], high[width], nan_flags[width] = {};
  for (int v = 0; v < width; ++v) low[v] = high[v] = load(values);
  for (Size first = 0; first < size; first += batch_size) {
    CHAOSFEM_UNROLL
    for (int v = 0; v < width; ++v) {
      const Vec value = load(values + first + v * lanes);
      low[v] = value < low[v] ? value : low[v];
      high[v] = value > high[v] ? value : high[v];
      // Zero times a value that is not finite is NaN.
      nan_flags[v] += 0 * value;
    }
  }
  double least = values[0], most = values[0], sum = 0;
  for (int v = 0; v < width; ++v)
    for (int lane = 0; lane < lanes; ++lane) {
      least = low[v][lane] < least ? low[v][lane] : least;
      most = high[v][lane] > most ? high[v][lane] : most;
      sum += nan_flags[v][lane];
    }
  range[0] = least + sum;
  range[1] = most + sum;
}

// Clenshaw's recurrence: b_k = c_k + 2 s b_{k+1} - b_{k+2}, and then Σ c_k T_k(s) = c_0 + s b_1 - b_2.
inline void add_series(const double* coefficients, int count, double centre, double inverse_radius,
                       const double* values, Size size, double* sums) {
  constexpr int width = batch_size / lanes;
  for (Size first = 0; first < size; first += batch_size) {
    Vec s[width], next[width] = {}, after[width] = {};
    for (int v = 0; v < width; ++v) s[v] = (load(values + first + v * lanes) - centre) * inverse_radius;
    for (int k = count - 1; k > 0; --k) {
      CHAOSFEM_UNROLL
      for (int v = 0; v < width; ++v) {
        const Vec current = (s[v] + s[v]) * next[v] + (coefficients[k] - after[v]);
        after[v] = next[v];
        next[v] = current;
      }
    }
    for (int v = 0; v < width; ++v) {
      double* to = sums + first + v * lanes;
      store(to, load(to) + (s[v] * next[v] + (coefficients[0] - after[v])));
    }
  }
}

}  // namespace
}  // namespace chaosfem::kernels
