// Products with a Kronecker product of unit triangles, L = L_1 ⊗ ... ⊗ L_n, or with its transpose.
//
// L is the product of the matrices I ⊗ ... ⊗ L_m ⊗ ... ⊗ I, which commute. A *sweep* applies one of them in place. On
// each fibre w_0, w_1, ... along parameter m it sets
//
//   lower:  w_i += Σ_{j < i} L_m[i][j] w_j        upper:  w_i += Σ_{j > i} L_m[j][i] w_j.
//
// It may also multiply w_i by D_m[i], before or after that. L_m[i][j] is at i (i - 1) / 2 + j of `triangle`, and
// D_m[i] at i - 1 of `diagonal`. The work array is (slots, C), with C components for each mode.
#pragma once

#include "entries.h"

namespace chaosfem::kernels {
namespace {

// The C components of the slot at a place.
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

  // In a fibre of n slots: the rows that change, and the other columns that row i reads.
  static constexpr int first_row = upper ? 0 : 1;
  static constexpr int end_row(int n) { return upper && scaling == Scaling::none ? n - 1 : n; }
  static constexpr int first_column(int i) { return upper ? i + 1 : 0; }
  static constexpr int end_column(int i, int n) { return upper ? n : i; }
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
      constexpr int end_row = T::end_row(N);
      CHAOSFEM_UNROLL
      for (int i = T::first_row; i < end_row; ++i) {
        const int end_column = T::end_column(i, N);
        Vec sum = old[i];
        CHAOSFEM_UNROLL
        for (int j = T::first_column(i); j < end_column; ++j) sum += entries[T::entry(i, j)] * old[j];
        at[i][c] = T::scaling == Scaling::after && i > 0 ? scales[i] * sum : sum;
      }
    }
  }
}

// Fibres of any length, in place. Each row is written after the last one that reads it.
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
      for (int j = T::first_column(i); j < T::end_column(i, n); ++j)
        for (int c = 0; c < C; ++c) sums[c] += triangle[T::entry(i, j)] * slot_at<C>(work, places[j])[c];
      for (int c = 0; c < C; ++c) slot_at<C>(work, places[i])[c] = sums[c];
    }
    if (T::scaling == Scaling::after) scale();
  }
}

// One sweep along each parameter.
template <int C, class T>
void sweep_all(const Multiplier& multiplier, const Vec* entries, Vec* work) {
  const Factor* const end = multiplier.factors + multiplier.factor_count;
  for (const Factor* factor = multiplier.factors; factor != end; ++factor) {
    const Sweep sweep = T::upper ? factor->upper : factor->lower;
    const Vec* triangle = entries + factor->first_entry;
    const Vec* diagonal = triangle + triangle_size(factor->degree);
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
  if (scaling == Scaling::none) {
    sweep_all<C, Triangle<Upper, Scaling::none>>(multiplier, entries, work);
  } else if (scaling == Scaling::before) {
    sweep_all<C, Triangle<Upper, Scaling::before>>(multiplier, entries, work);
  } else {
    sweep_all<C, Triangle<Upper, Scaling::after>>(multiplier, entries, work);
  }
}

}  // namespace
}  // namespace chaosfem::kernels
