// Matrix-free products over a batch of cells: gather, gradient, multiplier, test, scatter.
#pragma once

#include "geometry.h"
#include "pointwise.h"

namespace chaosfem::kernels {
namespace {

template <int Value>
struct Count {
  static constexpr int value = Value;
};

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
        basis(arena.take(2 * count * D)) {}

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

  // For any element: four modes at a time share the loads of the basis.
  void contract(Vec* work) const {
    const int n = count;
    const Vec *const gradients = basis, *from = differences;
    for (Size group = groups; group > 0; --group, from += n * mode_group, work += mode_group * D) {
      Vec sums[mode_group][D];
      for (int k = 0; k < mode_group; ++k)
        for (int a = 0; a < D; ++a) sums[k][a] = from[k] * gradients[a];
      for (int i = 1; i < n; ++i) {
        CHAOSFEM_UNROLL
        for (int k = 0; k < mode_group; ++k) {
          const Vec value = from[i * mode_group + k];
          CHAOSFEM_UNROLL
          for (int a = 0; a < D; ++a) sums[k][a] += value * gradients[i * D + a];
        }
      }
      CHAOSFEM_UNROLL
      for (int k = 0; k < mode_group; ++k) {
        CHAOSFEM_UNROLL
        for (int a = 0; a < D; ++a) work[k * D + a] = sums[k][a];
      }
    }
  }

  // For N = count small enough to keep the basis in registers, at K points whose work arrays lie `stride` apart.
  template <int N, int K>
  void contract_small(Vec* work, Size stride) const {
    Vec held[K][N * D];
    for (int p = 0; p < K; ++p)
      for (int k = 0; k < N * D; ++k) held[p][k] = basis[p * N * D + k];
    const Vec* from = differences;
    for (Size group = groups; group > 0; --group, from += N * mode_group) {
      CHAOSFEM_UNROLL
      for (int k = 0; k < mode_group; ++k, work += D) {
        Vec values[N];
        for (int i = 0; i < N; ++i) values[i] = from[i * mode_group + k];
        CHAOSFEM_UNROLL
        for (int p = 0; p < K; ++p)
          for (int a = 0; a < D; ++a) {
            Vec sum = values[0] * held[p][a];
            for (int i = 1; i < N; ++i) sum += values[i] * held[p][i * D + a];
            work[p * stride + a] = sum;
          }
      }
    }
  }

  // The p-th of the points that `evaluate` is to take.
  void move_to(const Frame<D>& frame, int point, int p) const {
    frame.gradients(task.trial, 1, point, splat(1), basis + p * count * D);
  }

  // Only small elements take two points.
  template <int K>
  void evaluate(Vec* work, Size stride) const {
    if (count == 2) return contract_small<2, K>(work, stride);
    if (count == 3) return contract_small<3, K>(work, stride);
    contract(work);
  }
};

// sums (groups, count, mode_group) += flux . tests
template <int D>
void add_tested(const Multiplier& multiplier, const Vec* work, const Vec* tests, int count, Vec* sums) {
  const Place* places = multiplier.output_places;
  for (Size left = multiplier.outputs; left > 0; left -= mode_group, places += mode_group) {
    Vec flux[mode_group][D];
    CHAOSFEM_UNROLL
    for (int k = 0; k < mode_group; ++k) {
      CHAOSFEM_UNROLL
      for (int a = 0; a < D; ++a) flux[k][a] = slot_at<D>(work, places[k])[a];
    }
    for (int j = 0; j < count; ++j, sums += mode_group) {
      Vec test[D];
      for (int a = 0; a < D; ++a) test[a] = tests[j * D + a];
      CHAOSFEM_UNROLL
      for (int k = 0; k < mode_group; ++k) {
        Vec sum = sums[k];
        CHAOSFEM_UNROLL
        for (int a = 0; a < D; ++a) sum += flux[k][a] * test[a];
        sums[k] = sum;
      }
    }
  }
}

// The same with N and K as in LocalGradient::contract_small.
template <int D, int N, int K>
void add_tested_small(const Multiplier& multiplier, const Vec* work, Size stride, const Vec* tests, Vec* sums) {
  Vec held[K][N * D];
  for (int p = 0; p < K; ++p)
    for (int k = 0; k < N * D; ++k) held[p][k] = tests[p * N * D + k];
  const Place* places = multiplier.output_places;
  for (Size left = multiplier.outputs; left > 0; left -= mode_group, places += mode_group, sums += N * mode_group) {
    CHAOSFEM_UNROLL
    for (int k = 0; k < mode_group; ++k) {
      Vec totals[N];
      for (int j = 0; j < N; ++j) totals[j] = sums[j * mode_group + k];
      CHAOSFEM_UNROLL
      for (int p = 0; p < K; ++p)
        for (int a = 0; a < D; ++a) {
          const Vec flux = slot_at<D>(work + p * stride, places[k])[a];
          for (int j = 0; j < N; ++j) totals[j] += flux * held[p][j * D + a];
        }
      for (int j = 0; j < N; ++j) sums[j * mode_group + k] = totals[j];
    }
  }
}

template <int D>
void flux_product_in(const CellTask& task, const Shapes& test, double* const* output) {
  const Multiplier& multiplier = *task.multiplier;
  Arena arena(task.scratch);
  const Pointwise pointwise[2] = {{multiplier, arena}, {multiplier, arena}};
  const LocalGradient<D> gradient(task, arena);
  const int first = test.sum_to_one ? 1 : 0, count = test.size - first;
  const Size modes = padded(multiplier.outputs);
  const Size stride = Size(multiplier.slots) * D;
  Vec *work = arena.take(2 * stride), *tests = arena.take(2 * count * D);
  // In the plane, small elements take two points at a time, which halves the passes over their values and tables.
  const bool pairs = D == 2 && gradient.count <= 3 && count == gradient.count;
  Vec* sums = arena.take(modes * count);

  for (int lane = 0; lane < batch_size; lane += lanes) {
    gradient.gather(lane);
    fill_zero(sums, modes * count);
    Frame<D> frame = {};
    const auto take = [&](int point, auto points) {
      constexpr int K = decltype(points)::value;
      const Size site = task.cells.first_site + point * batch_size + lane;
      pointwise[0].move_to<K>(site);
      for (int p = 0; p < K; ++p) {
        frame.move_to(task.cells, lane, point + p);
        frame.gradients(test, first, point + p, frame.volume * pointwise[0].scale(site + p * batch_size),
                        tests + p * count * D);
        gradient.move_to(frame, point + p, p);
      }
      gradient.template evaluate<K>(work, stride);
      for (int p = K - 1; p >= 0; --p) pointwise[p].apply<D>(work + p * stride);
      if (count == 2) return add_tested_small<D, 2, K>(multiplier, work, stride, tests, sums);
      if (count == 3) return add_tested_small<D, 3, K>(multiplier, work, stride, tests, sums);
      add_tested<D>(multiplier, work, tests, count, sums);
    };
    int point = 0;
    for (; pairs && point + 1 < task.cells.points; point += 2) take(point, Count<D == 2 ? 2 : 1>{});
    for (; point < task.cells.points; ++point) take(point, Count<1>{});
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
      gradient.move_to(frame, point, 0);
      gradient.template evaluate<1>(work, 0);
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
