// The product of flux.h for linear functions on simplices with one quadrature point:
//
//   output[j] += |det J| (M grad u) . grad v_j,    grad u = Σ_{i = 1..D} (u_i - u_0) grad phi_i.
//
// With one point, no nodal value is used twice and no sum runs over points. So each group of modes goes straight from
// the block to its gradient, and from its flux back to the block. Only the work array (slots, D) needs the cache.
#pragma once

#include "gather.h"
#include "geometry.h"
#include "pointwise.h"

namespace chaosfem::kernels {
namespace {

// work (modes, D) = grad u. `basis` (D, D) holds the gradients of phi_1, ..., phi_D.
template <int D>
CHAOSFEM_INLINE void gather_gradients(const Real* const* input, Size modes, const Vec* basis, Vec* work) {
  for (Size mode = 0; mode < modes; mode += mode_group, work += mode_group * D) {
    Vec values[D + 1][mode_group];
    CHAOSFEM_UNROLL
    for (int i = 0; i <= D; ++i) gather_group(input + i * batch_size, mode, values[i]);
    CHAOSFEM_UNROLL
    for (int k = 0; k < mode_group; ++k) {
      CHAOSFEM_UNROLL
      for (int a = 0; a < D; ++a) {
        Vec sum = (values[1][k] - values[0][k]) * basis[a];
        for (int i = 1; i < D; ++i) sum += (values[i + 1][k] - values[0][k]) * basis[i * D + a];
        work[k * D + a] = sum;
      }
    }
  }
}

// output[j] += flux . tests[j - 1] for j = 1, ..., D, with `tests` (D, D). output[0] gets minus their sum.
template <int D>
CHAOSFEM_INLINE void scatter_tested(const Multiplier& multiplier, const Vec* work, const Vec* tests,
                                    Real* const* output) {
  for (Size mode = 0; mode < multiplier.outputs; mode += mode_group) {
    Vec sums[D + 1][mode_group];
    CHAOSFEM_UNROLL
    for (int k = 0; k < mode_group; ++k) {
      const Vec* flux = slot_at<D>(work, multiplier.output_places[mode + k]);
      sums[0][k] = Vec{};
      CHAOSFEM_UNROLL
      for (int j = 0; j < D; ++j) {
        Vec sum = flux[0] * tests[j * D];
        for (int a = 1; a < D; ++a) sum += flux[a] * tests[j * D + a];
        sums[j + 1][k] = sum;
        sums[0][k] -= sum;
      }
    }
    CHAOSFEM_UNROLL
    for (int j = 0; j <= D; ++j) scatter_group(sums[j], output + j * batch_size, mode);
  }
}

inline bool has_one_point(const CellTask& task, const Shapes& test) {
  const int corners = task.cells.dim + 1;
  return task.cells.points == 1 && task.trial.size == corners && test.size == corners && test.sum_to_one;
}

template <int D>
Bytes one_point_product(const CellTask& task, const Real* const* input, const Shapes& test, Real* const* output,
                        Scratch scratch) {
  const Multiplier& multiplier = *task.multiplier;
  Arena arena(scratch);
  const Pointwise pointwise(multiplier, arena);
  Vec* work = arena.take(Size(multiplier.slots) * D);
  if (!arena.fits()) return arena.taken();

  for (int lane = 0; lane < batch_size; lane += lanes) {
    const Size q_point = task.cells.first_q_point + lane;
    Frame<D> frame = {};
    frame.move_to(task.cells, lane, 0);
    Vec gradients[D * D];
    frame.gradients({D + 1, true, task.trial.gradients}, 1, 0, splat(1), gradients);
    gather_gradients<D>(input + lane, multiplier.inputs, gradients, work);
    pointwise.move_to(q_point);
    pointwise.apply<D>(work);
    frame.gradients({D + 1, true, test.gradients}, 1, 0, frame.volume * pointwise.scale(q_point), gradients);
    scatter_tested<D>(multiplier, work, gradients, output + lane);
  }
  return arena.taken();
}

}  // namespace
}  // namespace chaosfem::kernels
