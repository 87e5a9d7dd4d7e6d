// From the random numbers of eight draws to their stiffness matrices: a field at the quadrature points, and then
//
//   a_ij = Σ_points weight |det J| T grad phi_i . grad phi_j.
#pragma once

#include "geometry.h"
#include "lane_vector.h"

namespace chaosfem::kernels {
namespace {

template <int Axes>
CHAOSFEM_INLINE Draws spline_at(const SplineDraws& spline, Size point) {
  // Along each axis, the three splines around the nearest centre.
  double weights[Axes][3];
  Size first = 0;
  CHAOSFEM_UNROLL
  for (int a = 0; a < Axes; ++a) {
    const double t = spline.coordinates[point * Axes + a];
    const int centre = smaller(int(t + 0.5), spline.shape[a] - 2);
    const double offset = t - centre;
    weights[a][0] = 0.5 * (0.5 - offset) * (0.5 - offset);
    weights[a][1] = 0.75 - offset * offset;
    weights[a][2] = 0.5 * (0.5 + offset) * (0.5 + offset);
    first = first * spline.shape[a] + centre - 1;
  }

  const Size line = spline.shape[Axes - 1];
  const auto on_line = [&](const Draws* c) __attribute__((always_inline)) {
    const double* w = weights[Axes - 1];
    return w[0] * c[0] + w[1] * c[1] + w[2] * c[2];
  };
  const auto on_plane = [&](const Draws* c) __attribute__((always_inline)) {
    const double* w = weights[Axes - 2];
    return w[0] * on_line(c) + w[1] * on_line(c + line) + w[2] * on_line(c + 2 * line);
  };
  const Draws* c = rows_of(spline.coefficients) + first;
  if constexpr (Axes == 2) return on_plane(c);
  const Size plane = line * spline.shape[1];
  return weights[0][0] * on_plane(c) + weights[0][1] * on_plane(c + plane) + weights[0][2] * on_plane(c + 2 * plane);
}

// A few points at a time go through short passes, which the processor overlaps.
inline void field_draws(const FieldDraws& field, Size first, Size last, double* block) {
  constexpr int group = 8;
  const Draws* xi = rows_of(field.xi);
  const Size parameters = field.parameters;
  for (Size start = first; start < last; start += group) {
    const int count = int(smaller(Size(group), last - start));
    Draws sums[group];
    for (int k = 0; k < count; ++k) {
      const double* slopes = field.slopes + (start + k) * field.point_stride;
      Draws sum = all_draws(field.mean[start + k]);
      for (Size m = 0; m < parameters; ++m) sum += slopes[m * field.parameter_stride] * xi[m];
      sums[k].set(sum);
    }
    for (const SplineDraws* spline = field.splines; spline != field.splines + field.spline_count; ++spline)
      for (int k = 0; k < count; ++k)
        if (const double amplitude = spline->amplitudes[start + k])
          sums[k] +=
              amplitude * (spline->axes == 2 ? spline_at<2>(*spline, start + k) : spline_at<3>(*spline, start + k));
    for (int k = 0; k < count; ++k)
      rows_of(block)[start + k].set(
          field.exponentiate ? by_parts([&](int part) { return exponential(sums[k].part[part]); }) : sums[k]);
  }
}

// The geometry has a cell in each lane, and serves all draws. The sums then have a draw in each lane.
template <int D, bool IsTransposed>
Bytes stiffness_draws_in(const CellTask& task, const StiffnessDraws& draws, Scratch scratch) {
  const int size = task.trial.size;
  const int pairs = size * (size - 1) / 2;
  const int points = task.cells.points;
  // Where the gradients are constant, one point with the mean of T stands for all.
  const bool is_uniform = size == D + 1 && !task.cells.frames;
  const int samples = is_uniform ? 1 : points;

  Arena arena(scratch);
  Vec* gradients = arena.take(size * D);
  Vec* products = arena.take(Size(pairs) * samples);
  Draws* weighted = take_rows(arena, samples);
  if (!arena.fits()) return arena.taken();

  Draws* couplings = rows_of(draws.couplings);
  Draws lowest = *rows_of(draws.lowest);
  for (int first = 0; first < draws.cell_count; first += lanes) {
    Frame<D> frame = {};
    for (int sample = 0; sample < samples; ++sample) {
      frame.move_to(task.cells, first, sample);
      frame.gradients(task.trial, 0, sample, splat(1), gradients);
      Vec* product = products + sample;
      for (int i = 1; i < size; ++i)
        for (int j = 0; j < i; ++j, product += samples) {
          Vec sum = {};
          for (int a = 0; a < D; ++a) sum += gradients[i * D + a] * gradients[j * D + a];
          *product = sum * frame.volume;
        }
    }

    for (int cell = first; cell < smaller(first + lanes, draws.cell_count); ++cell) {
      const Size first_point = task.cells.first_q_point + cell;
      const Index* positions = draws.positions + cell * pairs;
      const double* product = reinterpret_cast<const double*>(products) + (cell - first);
      if constexpr (IsTransposed) {
        Draws sum = {};
        for (int point = 0; point < points; ++point) {
          if (point < samples) {
            sum = Draws{};
            for (int pair = 0; pair < pairs; ++pair)
              if (positions[pair] >= 0) sum += product[(pair * samples + point) * lanes] * couplings[positions[pair]];
          }
          rows_of(draws.slopes)[first_point + point * batch_size].set(draws.weights[point] * sum);
        }
        continue;
      }

      Draws total = {};
      for (int point = 0; point < points; ++point) {
        const Draws& value = rows_of(draws.coefficient)[first_point + point * batch_size];
        lowest = least(lowest, value);
        if (is_uniform) total += draws.weights[point] * value;
        if (!is_uniform) weighted[point].set(draws.weights[point] * value);
      }
      for (int pair = 0; pair < pairs; ++pair, product += samples * lanes) {
        if (positions[pair] < 0) continue;
        Draws sum = product[0] * (is_uniform ? total : weighted[0]);
        for (int sample = 1; sample < samples; ++sample) sum += product[sample * lanes] * weighted[sample];
        couplings[positions[pair]] += sum;
      }
    }
  }
  rows_of(draws.lowest)->set(lowest);
  return arena.taken();
}

inline Bytes stiffness_draws(const CellTask& task, const StiffnessDraws& draws, Scratch scratch) {
  const bool is_flat = task.cells.dim == 2;
  if (draws.slopes) return (is_flat ? stiffness_draws_in<2, true> : stiffness_draws_in<3, true>)(task, draws, scratch);
  return (is_flat ? stiffness_draws_in<2, false> : stiffness_draws_in<3, false>)(task, draws, scratch);
}

// Adds the slope of -dual . A u in each coupling. Only the matrix's pattern is read.
inline void add_coupling_slopes(const LaneMatrix& matrix, const double* dual, const double* u, double* slopes) {
  for (Size i = 0; i < matrix.rows; ++i)
    for (Size k = matrix.starts[i]; k < matrix.starts[i + 1]; ++k) {
      const Index j = matrix.columns[k];
      rows_of(slopes)[k] += (rows_of(dual)[i] - rows_of(dual)[j]) * (rows_of(u)[i] - rows_of(u)[j]);
    }
}

}  // namespace
}  // namespace chaosfem::kernels
