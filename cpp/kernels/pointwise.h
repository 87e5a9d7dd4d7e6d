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
    const Monomial monomial = terms.monomials[k];
    Vec value = splat(monomial.factor);
    if (monomial.first) value *= load(monomial.first + site);
    if (monomial.second) value *= load(monomial.second + site);
    values[monomial.term] += value;
  }
}

// `powers` is work space, here and below.
inline void evaluate_gaussian(const Factor& factor, Size site, Vec* entries, Vec* powers) {
  const int degree = factor.degree;
  const double* constants = factor.gaussian;
  const Vec slope = load(factor.slope + site);
  Vec power = slope;
  for (int i = 1; i <= degree; ++i, power *= slope) {
    powers[i] = power;
    for (int j = 0; j < i; ++j) *entries++ = *constants++ * powers[i - j];
  }
  for (int i = 0; i < degree; ++i) entries[i] = splat(1);
}

// At K successive points, whose entries lie `stride` apart.
template <int K>
void evaluate_series(const Factor& factor, Size site, Vec* entries, Size stride, Vec* powers) {
  for (int p = 0; p < K; ++p) {
    const Vec s = (load(factor.slope + site + p * batch_size) - factor.centre) * factor.inverse_radius;
    // Even and odd polynomials advance side by side: T_{k+2} = 2 T_2 T_k - T_{k-2}.
    const Vec twice_second = 4 * s * s - 2;
    Vec even = splat(1), odd = s, previous_even = 0.5 * twice_second, previous_odd = s;
    for (Vec *next = powers + p * stride, *end = next + factor.chebyshev_terms; next < end; next += 2) {
      next[0] = even, next[1] = odd;
      const Vec next_even = twice_second * even - previous_even, next_odd = twice_second * odd - previous_odd;
      previous_even = even, previous_odd = odd, even = next_even, odd = next_odd;
    }
  }
  const Size step = factor.step;
  for (const SeriesGroup *group = factor.series, *end = group + factor.groups; group != end; ++group) {
    const Vec* polynomial = powers + group->first;
    const double *next = group->coefficients, *const last = next + 4 * group->count;
    Vec sums[K][4];
    for (int p = 0; p < K; ++p)
      for (int e = 0; e < 4; ++e) sums[p][e] = next[e] * polynomial[p * stride];
    while ((next += 4) != last) {
      polynomial += step;
      for (int p = 0; p < K; ++p) {
        const Vec value = polynomial[p * stride];
        for (int e = 0; e < 4; ++e) sums[p][e] += next[e] * value;
      }
    }
    CHAOSFEM_UNROLL
    for (int e = 0; e < 4; ++e) {
      Vec* target = entries + group->targets[e];
      for (int p = 0; p < K; ++p) target[p * stride] = sums[p][e];
    }
  }
  const int degree = factor.degree;
  Vec* diagonal = entries + degree * (degree + 1) / 2;
  for (int i = 1; i < degree; ++i)
    for (int p = 0; p < K; ++p) diagonal[p * stride + i] *= diagonal[p * stride + i - 1];
}

template <int C>
CHAOSFEM_INLINE Vec* slot_at(const Vec* work, Place place) {
  return reinterpret_cast<Vec*>(reinterpret_cast<std::uintptr_t>(work) +
                                std::uintptr_t(place) * (C * sizeof(Vec) / slot_bytes));
}

// The unit triangle or its transpose, with the diagonal applied before it, after it, or not at all.
template <bool IsUpper, Scaling When>
struct Triangle {
  static constexpr bool upper = IsUpper;
  static constexpr Scaling scaling = When;
  static constexpr int entry(int i, int j) { return upper ? j * (j - 1) / 2 + i : i * (i - 1) / 2 + j; }
};

// Fibres of N slots, in registers.
template <int C, int N, class T>
CHAOSFEM_INLINE void sweep_short(const Fibres& fibres, const Vec* triangle, const Vec* diagonal, Vec* work) {
  constexpr int entry_count = N * (N - 1) / 2;
  Vec entries[entry_count], scales[N];
  CHAOSFEM_UNROLL
  for (int e = 0; e < entry_count; ++e) entries[e] = triangle[e];
  if (T::scaling != Scaling::none)
    for (int i = 1; i < N; ++i) scales[i] = diagonal[i - 1];
  const Place* places = fibres.places;
  for (const Place* const end = places + Size(fibres.count) * N; places != end; places += N) {
    Vec* at[N];
    CHAOSFEM_UNROLL
    for (int i = 0; i < N; ++i) at[i] = slot_at<C>(work, places[i]);
    CHAOSFEM_UNROLL
    for (int c = 0; c < C; ++c) {
      Vec old[N];
      CHAOSFEM_UNROLL
      for (int i = 0; i < N; ++i) old[i] = T::scaling == Scaling::before && i > 0 ? scales[i] * at[i][c] : at[i][c];
      CHAOSFEM_UNROLL
      for (int i = T::upper ? 0 : 1; i < (T::upper && T::scaling == Scaling::none ? N - 1 : N); ++i) {
        Vec sum = old[i];
        CHAOSFEM_UNROLL
        for (int j = T::upper ? i + 1 : 0; j < (T::upper ? N : i); ++j) sum += entries[T::entry(i, j)] * old[j];
        at[i][c] = T::scaling == Scaling::after && i > 0 ? scales[i] * sum : sum;
      }
    }
  }
}

template <int C, class T>
void sweep_long(const Fibres& fibres, const Vec* triangle, const Vec* diagonal, Vec* work) {
  const int n = fibres.length;
  for (Index f = 0; f < fibres.count; ++f) {
    const Place* places = fibres.places + Size(f) * n;
    const auto scale = [&] {
      for (int i = 1; i < n; ++i)
        for (int c = 0; c < C; ++c) slot_at<C>(work, places[i])[c] *= diagonal[i - 1];
    };
    if (T::scaling == Scaling::before) scale();
    for (int step = 0; step < n - 1; ++step) {
      const int i = T::upper ? step : n - 1 - step;
      Vec sums[C];
      for (int c = 0; c < C; ++c) sums[c] = slot_at<C>(work, places[i])[c];
      for (int j = T::upper ? i + 1 : 0; j < (T::upper ? n : i); ++j)
        for (int c = 0; c < C; ++c) sums[c] += triangle[T::entry(i, j)] * slot_at<C>(work, places[j])[c];
      for (int c = 0; c < C; ++c) slot_at<C>(work, places[i])[c] = sums[c];
    }
    if (T::scaling == Scaling::after) scale();
  }
}

template <int C, class T>
void sweep_all(const Multiplier& multiplier, const Vec* entries, Vec* work) {
  const Factor* const end = multiplier.factors + multiplier.factor_count;
  for (const Factor* factor = multiplier.factors; factor != end; ++factor) {
    const Sweep sweep = T::upper ? factor->upper : factor->lower;
    const Vec *triangle = entries + factor->first_entry,
              *diagonal = triangle + factor->degree * (factor->degree + 1) / 2;
    for (int g = 0; g < sweep.groups; ++g) {
      const Fibres fibres = sweep.fibres[g];
      if (fibres.length == 2) {
        sweep_short<C, 2, T>(fibres, triangle, diagonal, work);
      } else if (fibres.length == 3) {
        sweep_short<C, 3, T>(fibres, triangle, diagonal, work);
      } else if (fibres.length == 4) {
        sweep_short<C, 4, T>(fibres, triangle, diagonal, work);
      } else if (fibres.length == 5) {
        sweep_short<C, 5, T>(fibres, triangle, diagonal, work);
      } else {
        sweep_long<C, T>(fibres, triangle, diagonal, work);
      }
    }
  }
}

template <int C, bool Upper>
CHAOSFEM_INLINE void sweep(const Multiplier& multiplier, const Vec* entries, Vec* work) {
  const Scaling scaling = Upper ? multiplier.upper_scaling : multiplier.lower_scaling;
  (scaling == Scaling::none     ? sweep_all<C, Triangle<Upper, Scaling::none>>
   : scaling == Scaling::before ? sweep_all<C, Triangle<Upper, Scaling::before>>
                                : sweep_all<C, Triangle<Upper, Scaling::after>>)(multiplier, entries, work);
}

// A multiplier, evaluated at some sites and then applied to any number of work arrays.
struct Pointwise {
  const Multiplier& multiplier;
  Vec* entries;

  Pointwise(const Multiplier& of, Arena& arena) : multiplier(of), entries(arena.take(of.entries)) {}

  Vec scale(Size site) const { return multiplier.scale ? load(multiplier.scale + site) : splat(1); }

  // With K = 2, the Pointwise that was made next after this one moves to the following point.
  template <int K = 1>
  void move_to(Size site) const {
    const Size stride = multiplier.entries;
    for (int p = 0; p < K && multiplier.row_starts; ++p)
      evaluate_terms(multiplier.terms, site + p * batch_size, entries + p * stride);
    if (!multiplier.factor_count) return;
    // Past the last factor's entries lies the work space.
    const Factor* const last = multiplier.factors + multiplier.factor_count - 1;
    Vec* powers = entries + last->first_entry + last->degree * (last->degree + 3) / 2;
    for (const Factor* factor = multiplier.factors; factor <= last; ++factor) {
      for (int p = 0; p < K; ++p) __builtin_prefetch(factor->slope + site + (2 + p) * batch_size);
      if (!factor->gaussian) evaluate_series<K>(*factor, site, entries + factor->first_entry, stride, powers);
      for (int p = 0; p < K && factor->gaussian; ++p)
        evaluate_gaussian(*factor, site + p * batch_size, entries + p * stride + factor->first_entry, powers);
    }
  }

  template <int C>
  void apply(Vec* work) const {
    const Size filled = padded(multiplier.inputs);
    if (multiplier.row_starts) return apply_expanded<C>(work, work + filled * C);
    fill_zero(work + filled * C, (multiplier.slots - filled) * C);
    if (multiplier.upper_first) sweep<C, true>(multiplier, entries, work);
    if (multiplier.has_lower) sweep<C, false>(multiplier, entries, work);
    if (multiplier.upper_last) sweep<C, true>(multiplier, entries, work);
  }

  template <int C>
  void apply_expanded(const Vec* input, Vec* output) const {
    const Vec* const terms = entries;
    const Coupling* const couplings = multiplier.couplings;
    const Size* const starts = multiplier.row_starts;
    const Index rows = multiplier.outputs;
    for (Index row = 0; row < rows; ++row) {
      Vec sums[C] = {};
      for (Size k = starts[row], end = starts[row + 1]; k < end; ++k) {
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
        for (int k = 0; k < mode_group; ++k) group[k] = scale * *slot_at<1>(work, multiplier.output_places[mode + k]);
        scatter_group(group, output + c * batch_size + lane, mode);
      }
    }
  }
}

}  // namespace
}  // namespace chaosfem::kernels
