// Applies a multiplier at one vector of quadrature points: out_alpha = Σ_beta M[alpha][beta] in_beta.
//
//   expanded  M = scale Σ_term t_term G_term, in one pass over the couplings
//   factored  M = scale L D Lᵀ, or another product of these factors, by the sweeps of sweeps.h
//
// The work array is (slots, C), with C components for each mode, such as those of a gradient.
#pragma once

#include "gather.h"
#include "sweeps.h"

namespace chaosfem::kernels {
namespace {

// A multiplier, evaluated at up to `points` successive points, and then applied to any number of work arrays.
class Pointwise {
 public:
  Pointwise(const Multiplier& multiplier, Arena& arena, int points = 1)
      : multiplier_(multiplier),
        stride_(multiplier.entries + work_space(multiplier)),
        entries_(arena.take(points * stride_)) {}

  Vec scale(Size q_point) const { return multiplier_.scale ? load(multiplier_.scale + q_point) : splat(1); }

  // Evaluates K points, the first of which is `q_point`.
  template <int K = 1>
  void move_to(Size q_point) const {
    if (multiplier_.row_starts) {
      for (int p = 0; p < K; ++p) evaluate_terms(multiplier_.terms, q_point + p * batch_size, entries_ + p * stride_);
      return;
    }
    const Size stride = stride_;
    Vec* const powers = entries_ + multiplier_.entries;
    const Factor* const end = multiplier_.factors + multiplier_.factor_count;
    for (const Factor* factor = multiplier_.factors; factor != end; ++factor) {
      Vec* const entries = entries_ + factor->first_entry;
      for (int p = 0; p < K; ++p) __builtin_prefetch(factor->slope + q_point + (2 + p) * batch_size);
      if (factor->gaussian) {
        for (int p = 0; p < K; ++p) evaluate_gaussian(*factor, q_point + p * batch_size, entries + p * stride, powers);
      } else {
        evaluate_series<K>(*factor, q_point, entries, stride, powers);
      }
    }
  }

  // Applies M without its scale, which the caller applies where that is cheapest. The inputs fill the first slots of
  // `work`, and the outputs are left at the multiplier's `output_places`.
  template <int C>
  void apply(Vec* work, int point = 0) const {
    const Vec* const entries = entries_ + point * stride_;
    const Size filled = padded(multiplier_.inputs);
    if (multiplier_.row_starts) return apply_expanded<C>(entries, work, work + filled * C);
    fill_zero(work + filled * C, (multiplier_.slots - filled) * C);
    if (multiplier_.upper_first) sweep<C, true>(multiplier_, entries, work);
    if (multiplier_.has_lower) sweep<C, false>(multiplier_, entries, work);
    if (multiplier_.upper_last) sweep<C, true>(multiplier_, entries, work);
  }

 private:
  static int work_space(const Multiplier& multiplier) {
    int most = 0;
    for (int m = 0; m < multiplier.factor_count; ++m) {
      const int needed = powers_needed(multiplier.factors[m]);
      most = needed > most ? needed : most;
    }
    return most;
  }

  template <int C>
  void apply_expanded(const Vec* terms, const Vec* input, Vec* output) const {
    const Coupling* const couplings = multiplier_.couplings;
    const Size* const starts = multiplier_.row_starts;
    const Index rows = multiplier_.outputs;
    for (Index row = 0; row < rows; ++row) {
      Vec sums[C] = {};
      for (Size k = starts[row], end = starts[row + 1]; k < end; ++k) {
        const Vec entry = Real(couplings[k].value) * terms[couplings[k].term];
        CHAOSFEM_UNROLL
        for (int c = 0; c < C; ++c) sums[c] += entry * input[Size(couplings[k].column) * C + c];
      }
      CHAOSFEM_UNROLL
      for (int c = 0; c < C; ++c) output[Size(row) * C + c] = sums[c];
    }
    fill_zero(output + Size(rows) * C, C);
  }

  const Multiplier& multiplier_;
  const Size stride_;
  Vec* const entries_;  // (points, stride): the multiplier's entries, and then room for evaluating them
};

// output += M input at `batch_size` points from `q_point` on. Both are (components, batch_size) pointers to rows.
inline Bytes multiply_points(const Multiplier& multiplier, Size q_point, int components, const Real* const* input,
                             Real* const* output, Scratch scratch) {
  Arena arena(scratch);
  const Pointwise pointwise(multiplier, arena);
  Vec* work = arena.take(multiplier.slots);
  if (!arena.fits()) return arena.taken();

  for (int lane = 0; lane < batch_size; lane += lanes) {
    pointwise.move_to(q_point + lane);
    const Vec scale = pointwise.scale(q_point + lane);
    for (int c = 0; c < components; ++c) {
      for (Size mode = 0; mode < multiplier.inputs; mode += mode_group)
        gather_group(input + c * batch_size + lane, mode, work + mode);
      pointwise.apply<1>(work);
      for (Size mode = 0; mode < multiplier.outputs; mode += mode_group) {
        Vec group[mode_group];
        for (int k = 0; k < mode_group; ++k) group[k] = scale * *slot_at<1>(work, multiplier.output_places[mode + k]);
        scatter_group(group, output + c * batch_size + lane, mode);
      }
    }
  }
  return arena.taken();
}

}  // namespace
}  // namespace chaosfem::kernels
