// Matrix-free products over a batch of cells: gather, gradient, multiplier, test, scatter.
#pragma once

#include "geometry.h"
#include "pointwise.h"

namespace chaosfem::kernels {
namespace {

// The gradient of a block on one vector of cells. Nodal values are held as differences from the first
// node's, which saves that node's work and keeps a large offset from cancelling.
template <int D>
struct LocalGradient {
  const CellTask& task;
  const int count;
  const Size groups;
  Vec *differences, *basis;

  LocalGradient(const CellTask& of, Arena& arena)
      : task(of),
        count(of.trial.size - 1),
        groups(padded(of.multiplier->inputs) / mode_group),
        differences(arena.take(groups * count * mode_group)),
        basis(arena.take(count * D)) {}

  void gather(int lane) const {
    Vec* to = differences;
    for (Size group = 0; group < groups; ++group) {
      Vec first[mode_group], other[mode_group];
      gather_group(task.input + lane, group * mode_group, first);
      for (int i = 1; i <= count; ++i, to += mode_group) {
        gather_group(task.input + i * batch_size + lane, group * mode_group, other);
        for (int k = 0; k < mode_group; ++k) to[k] = other[k] - first[k];
      }
    }
  }

  // N is `count` where that is small enough to keep the basis in registers, and else 0.
  template <int N>
  CHAOSFEM_INLINE void contract(Vec* work) const {
    const int n = N ? N : count;
    Vec held[N ? N * D : 1];
    for (int k = 0; k < N * D; ++k) held[k] = basis[k];
    const Vec* const gradients = N ? held : basis;
    const Vec* from = differences;
    constexpr int width = N ? 1 : mode_group;
    for (Size group = groups; group > 0; --group, from += n * mode_group, work += mode_group * D) {
      CHAOSFEM_UNROLL
      for (int first = 0; first < mode_group; first += width) {
        Vec sums[width][D];
        for (int k = 0; k < width; ++k)
          for (int a = 0; a < D; ++a) sums[k][a] = from[first + k] * gradients[a];
        for (int i = 1; i < n; ++i) {
          CHAOSFEM_UNROLL
          for (int k = 0; k < width; ++k) {
            const Vec value = from[i * mode_group + first + k];
            CHAOSFEM_UNROLL
            for (int a = 0; a < D; ++a) sums[k][a] += value * gradients[i * D + a];
          }
        }
        CHAOSFEM_UNROLL
        for (int k = 0; k < width; ++k) {
          CHAOSFEM_UNROLL
          for (int a = 0; a < D; ++a) work[(first + k) * D + a] = sums[k][a];
        }
      }
    }
  }

  void evaluate(const Frame<D>& frame, int point, Vec* work) const {
    frame.gradients(task.trial, 1, point, splat(1), basis);
    if (count == 2) return contract<2>(work);
    if (count == 3) return contract<3>(work);
    contract<0>(work);
  }
};

// sums (groups, count, mode_group) += flux . tests, with N as in LocalGradient::contract
template <int D, int N>
void add_tested(const Multiplier& multiplier, const Vec* work, const Vec* tests, int count, Vec* sums) {
  const int n = N ? N : count;
  Vec held[N ? N * D : 1];
  for (int k = 0; k < N * D; ++k) held[k] = tests[k];
  const Vec* const gradients = N ? held : tests;
  constexpr int width = N ? 1 : mode_group;
  const Place* places = multiplier.output_places;
  for (Size left = multiplier.outputs; left > 0; left -= mode_group, places += mode_group, sums += n * mode_group) {
    CHAOSFEM_UNROLL
    for (int first = 0; first < mode_group; first += width) {
      Vec flux[width][D];
      CHAOSFEM_UNROLL
      for (int k = 0; k < width; ++k) {
        CHAOSFEM_UNROLL
        for (int a = 0; a < D; ++a) flux[k][a] = slot_at<D>(work, places[first + k])[a];
      }
      for (int j = 0; j < n; ++j) {
        Vec test[D];
        for (int a = 0; a < D; ++a) test[a] = gradients[j * D + a];
        CHAOSFEM_UNROLL
        for (int k = 0; k < width; ++k) {
          Vec sum = sums[j * mode_group + first + k];
          CHAOSFEM_UNROLL
          for (int a = 0; a < D; ++a) sum += flux[k][a] * test[a];
          sums[j * mode_group + first + k] = sum;
        }
      }
    }
  }
}

template <int D>
void flux_product_in(const CellTask& task, const Shapes& test, double* const* output) {
  const Multiplier& multiplier = *task.multiplier;
  Arena arena(task.scratch);
  const Pointwise pointwise(multiplier, arena);
  const LocalGradient<D> gradient(task, arena);
  const int first = test.sum_to_one ? 1 : 0, count = test.size - first;
  const Size modes = padded(multiplier.outputs);
  Vec *work = arena.take(Size(multiplier.slots) * D), *tests = arena.take(count * D);
  Vec* sums = arena.take(modes * count);

  for (int lane = 0; lane < batch_size; lane += lanes) {
    gradient.gather(lane);
    fill_zero(sums, modes * count);
    Frame<D> frame = {};
    for (int point = 0; point < task.cells.points; ++point) {
      const Size site = task.cells.first_site + point * batch_size + lane;
      frame.move_to(task.cells, lane, point);
      pointwise.move_to(site);
      frame.gradients(test, first, point, frame.volume * pointwise.scale(site), tests);
      gradient.evaluate(frame, point, work);
      pointwise.apply<D>(work);
      (count == 2   ? add_tested<D, 2>
       : count == 3 ? add_tested<D, 3>
                    : add_tested<D, 0>)(multiplier, work, tests, count, sums);
    }
    const Vec* from = sums;
    for (Size mode = 0; mode < modes; mode += mode_group) {
      Vec rest[mode_group] = {};
      for (int j = first; j < test.size; ++j, from += mode_group) {
        scatter_group(from, output + j * batch_size + lane, mode);
        for (int k = 0; k < mode_group; ++k) rest[k] -= from[k];
      }
      if (first) scatter_group(rest, output + lane, mode);
    }
  }
}

template <int D>
void gradient_norms_in(const CellTask& task, const double* weights, double* totals) {
  const Multiplier& multiplier = *task.multiplier;
  Arena arena(task.scratch);
  const Pointwise pointwise(multiplier, arena);
  const LocalGradient<D> gradient(task, arena);
  Vec *work = arena.take(Size(multiplier.slots) * D), *sums = arena.take(multiplier.outputs);
  fill_zero(sums, multiplier.outputs);
  for (int lane = 0; lane < batch_size; lane += lanes) {
    gradient.gather(lane);
    Frame<D> frame = {};
    for (int point = 0; point < task.cells.points; ++point) {
      const Size site = task.cells.first_site + point * batch_size + lane;
      frame.move_to(task.cells, lane, point);
      pointwise.move_to(site);
      gradient.evaluate(frame, point, work);
      pointwise.apply<D>(work);
      const Vec weight = weights[point] * frame.volume * pointwise.scale(site);
      for (Index k = 0; k < multiplier.outputs; ++k) {
        const Vec* value = slot_at<D>(work, multiplier.output_places[k]);
        Vec square = value[0] * value[0];
        for (int a = 1; a < D; ++a) square += value[a] * value[a];
        sums[k] += weight * square;
      }
    }
  }
  for (Index k = 0; k < multiplier.outputs; ++k) totals[k] += lane_sum(sums[k]);
}

inline void flux_product(const CellTask& task, const Shapes& test, double* const* output) {
  (task.cells.dim == 2 ? flux_product_in<2> : flux_product_in<3>)(task, test, output);
}

inline void gradient_norms(const CellTask& task, const double* weights, double* totals) {
  (task.cells.dim == 2 ? gradient_norms_in<2> : gradient_norms_in<3>)(task, weights, totals);
}

}  // namespace
}  // namespace chaosfem::kernels
