// Multiplication by the coefficient at one vector of sites.
//
// The work array has shape (slots, C): C components of each chaos coefficient.
#pragma once

#include "vector.h"

namespace chaosfem::kernels {
namespace {

inline void evaluate_terms(const Terms& terms, Size site, Vec* values) {
  fill_zero(values, terms.count);
  for (Size k = 0; k < terms.monomial_count; ++k) {
    const Monomial& monomial = terms.monomials[k];
    Vec value = splat(monomial.factor);
    if (monomial.first) value *= load(monomial.first + site);
    if (monomial.second) value *= load(monomial.second + site);
    values[monomial.term] += value;
  }
}

// `powers` is work space for the powers or the Chebyshev polynomials of the slope.
inline void evaluate_factor(const Factor& factor, Size site, Vec* entries, Vec* powers) {
  __builtin_prefetch(factor.slope + site + 2 * batch_size);
  const Vec slope = load(factor.slope + site);
  if (factor.gaussian) {
    Vec power = slope;
    for (int i = 1, entry = 0; i <= factor.degree; ++i, power *= slope) {
      powers[i] = power;
      for (int j = 0; j < i; ++j, ++entry) entries[entry] = factor.gaussian[entry] * powers[i - j];
    }
    return;
  }
  const Vec s = (slope - factor.centre) * factor.inverse_radius;
  // Even and odd polynomials advance side by side: T_{k+2} = 2 T_2 T_k - T_{k-2}.
  const Vec twice_second = 4 * s * s - 2;
  Vec even = splat(1), odd = s, previous_even = 0.5 * twice_second, previous_odd = s;
  for (int k = 0; k < factor.chebyshev_terms; k += 2) {
    powers[k] = even;
    powers[k + 1] = odd;
    const Vec next_even = twice_second * even - previous_even, next_odd = twice_second * odd - previous_odd;
    previous_even = even, previous_odd = odd, even = next_even, odd = next_odd;
  }
  for (int g = 0; g < factor.groups; ++g) {
    const SeriesGroup& group = factor.series[g];
    const Vec* polynomial = powers + group.first;
    Vec sums[4] = {};
    for (int k = 0; k < group.count; ++k, polynomial += factor.step) {
      CHAOSFEM_UNROLL
      for (int e = 0; e < 4; ++e) sums[e] += group.coefficients[4 * k + e] * *polynomial;
    }
    CHAOSFEM_UNROLL
    for (int e = 0; e < 4; ++e) entries[group.targets[e]] = sums[e];
  }
}

// Multiplies fibres of N slots, in registers, by the unit triangle or by its transpose.
template <int C, int N, bool Upper>
CHAOSFEM_INLINE void sweep_short(const Fibres& fibres, const Vec* triangle, Vec* work) {
  constexpr int entry_count = N * (N - 1) / 2;
  Vec entries[entry_count];
  CHAOSFEM_UNROLL
  for (int e = 0; e < entry_count; ++e) entries[e] = triangle[e];
  const Index* slots = fibres.slots;
  for (const Index* const end = slots + Size(fibres.count) * N; slots != end; slots += N) {
    Vec* at[N];
    CHAOSFEM_UNROLL
    for (int i = 0; i < N; ++i) at[i] = work + Size(slots[i]) * C;
    CHAOSFEM_UNROLL
    for (int c = 0; c < C; ++c) {
      Vec old[N];
      CHAOSFEM_UNROLL
      for (int i = 0; i < N; ++i) old[i] = at[i][c];
      CHAOSFEM_UNROLL
      for (int i = Upper ? 0 : 1; i < (Upper ? N - 1 : N); ++i) {
        Vec sum = old[i];
        CHAOSFEM_UNROLL
        for (int j = Upper ? i + 1 : 0; j < (Upper ? N : i); ++j)
          sum += entries[Upper ? j * (j - 1) / 2 + i : i * (i - 1) / 2 + j] * old[j];
        at[i][c] = sum;
      }
    }
  }
}

template <int C, bool Upper>
void sweep_long(const Fibres& fibres, const Vec* triangle, Vec* work) {
  const int n = fibres.length;
  for (Index f = 0; f < fibres.count; ++f) {
    const Index* slots = fibres.slots + Size(f) * n;
    for (int step = 0; step < n - 1; ++step) {
      const int i = Upper ? step : n - 1 - step;
      Vec sums[C];
      for (int c = 0; c < C; ++c) sums[c] = work[Size(slots[i]) * C + c];
      for (int j = Upper ? i + 1 : 0; j < (Upper ? n : i); ++j) {
        const Vec entry = triangle[Upper ? j * (j - 1) / 2 + i : i * (i - 1) / 2 + j];
        for (int c = 0; c < C; ++c) sums[c] += entry * work[Size(slots[j]) * C + c];
      }
      for (int c = 0; c < C; ++c) work[Size(slots[i]) * C + c] = sums[c];
    }
  }
}

template <int C, bool Upper>
void sweep_all(const Multiplier& multiplier, const Vec* entries, Vec* work) {
  for (int m = 0; m < multiplier.factor_count; ++m) {
    const Factor& factor = multiplier.factors[m];
    const Sweep sweep = Upper ? factor.upper : factor.lower;
    const Vec* triangle = entries + factor.first_entry;
    for (int g = 0; g < sweep.groups; ++g) {
      const Fibres fibres = sweep.fibres[g];
      if (fibres.length == 2) {
        sweep_short<C, 2, Upper>(fibres, triangle, work);
      } else if (fibres.length == 3) {
        sweep_short<C, 3, Upper>(fibres, triangle, work);
      } else if (fibres.length == 4) {
        sweep_short<C, 4, Upper>(fibres, triangle, work);
      } else if (fibres.length == 5) {
        sweep_short<C, 5, Upper>(fibres, triangle, work);
      } else {
        sweep_long<C, Upper>(fibres, triangle, work);
      }
    }
  }
}

// A multiplier, evaluated at some sites and then applied to any number of work arrays.
struct Pointwise {
  const Multiplier& multiplier;
  Vec *entries, *diagonal;

  Pointwise(const Multiplier& of, Arena& arena)
      : multiplier(of), entries(arena.take(of.entries)), diagonal(arena.take(of.slots)) {}

  Vec scale(Size site) const { return multiplier.scale ? load(multiplier.scale + site) : splat(1); }

  void move_to(Size site) const {
    if (multiplier.row_starts) return evaluate_terms(multiplier.terms, site, entries);
    if (!multiplier.factor_count) return;
    // Past the last factor's entries lies the work space; entry 0 is the constant one.
    const Factor& last = multiplier.factors[multiplier.factor_count - 1];
    Vec* powers = entries + last.first_entry + last.degree * (last.degree + 3) / 2;
    for (int m = 0; m < multiplier.factor_count; ++m)
      evaluate_factor(multiplier.factors[m], site, entries + multiplier.factors[m].first_entry, powers);
    entries[0] = diagonal[multiplier.zero_slot] = splat(1);
  }

  template <int C>
  void apply(Vec* work) const {
    const Size filled = padded(multiplier.inputs);
    if (multiplier.row_starts) return apply_expanded<C>(work, work + filled * C);
    fill_zero(work + filled * C, (multiplier.slots - filled) * C);
    if (multiplier.upper_first) {
      sweep_all<C, true>(multiplier, entries, work);
      apply_diagonal<C>(work);
      sweep_all<C, false>(multiplier, entries, work);
    } else {
      sweep_all<C, false>(multiplier, entries, work);
      apply_diagonal<C>(work);
      sweep_all<C, true>(multiplier, entries, work);
    }
  }

  template <int C>
  void apply_diagonal(Vec* work) const {
    const Vec* const ratios = entries;
    Vec* const values = diagonal;
    const Scaling* const end = multiplier.scalings + multiplier.scaling_count;
    for (const Scaling* next = multiplier.scalings; next != end; ++next) {
      const Scaling scaling = *next;
      const Vec value = values[scaling.parent] * ratios[scaling.ratio];
      values[scaling.slot] = value;
      CHAOSFEM_UNROLL
      for (int c = 0; c < C; ++c) work[Size(scaling.slot) * C + c] *= value;
    }
  }

  template <int C>
  void apply_expanded(const Vec* input, Vec* output) const {
    const Vec* const terms = entries;
    const Coupling* const couplings = multiplier.couplings;
    const Size* const starts = multiplier.row_starts;
    const Index rows = multiplier.outputs;
    for (Index row = 0; row < rows; ++row) {
      Vec sums[C] = {};
      for (Size k = starts[row]; k < starts[row + 1]; ++k) {
        const Vec entry = couplings[k].value * terms[couplings[k].term];
        CHAOSFEM_UNROLL
        for (int c = 0; c < C; ++c) sums[c] += entry * input[Size(couplings[k].column) * C + c];
      }
      CHAOSFEM_UNROLL
      for (int c = 0; c < C; ++c) output[Size(row) * C + c] = sums[c];
    }
    fill_zero(output + Size(rows) * C, C);
  }
};

inline void multiply_points(const Multiplier& multiplier, Size site, int components, const double* const* input,
                            double* const* output, void* scratch) {
  Arena arena(scratch);
  const Pointwise pointwise(multiplier, arena);
  Vec* work = arena.take(multiplier.slots);
  for (int lane = 0; lane < batch_size; lane += lanes) {
    pointwise.move_to(site + lane);
    const Vec scale = pointwise.scale(site + lane);
    for (int c = 0; c < components; ++c) {
      for (Size mode = 0; mode < multiplier.inputs; mode += mode_group)
        gather_group(input + c * batch_size + lane, mode, work + mode);
      pointwise.apply<1>(work);
      for (Size mode = 0; mode < multiplier.outputs; mode += mode_group) {
        Vec group[mode_group];
        for (int k = 0; k < mode_group; ++k) group[k] = scale * work[multiplier.output_slots[mode + k]];
        scatter_group(group, output + c * batch_size + lane, mode);
      }
    }
  }
}

}  // namespace
}  // namespace chaosfem::kernels
