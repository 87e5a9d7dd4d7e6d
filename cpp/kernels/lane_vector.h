// One row of a lane block, as the processor's vectors, and the functions of them that the compiler does not offer.
#pragma once

#include "lanes.h"
#include "vector.h"

namespace chaosfem::kernels {
namespace {

constexpr int row_vectors = batch_size / lanes;

// A value for each draw.
struct Draws {
  Vec part[row_vectors];

  CHAOSFEM_INLINE void operator+=(const Draws& other) {
    CHAOSFEM_UNROLL
    for (int k = 0; k < row_vectors; ++k) part[k] += other.part[k];
  }
  CHAOSFEM_INLINE void operator-=(const Draws& other) {
    CHAOSFEM_UNROLL
    for (int k = 0; k < row_vectors; ++k) part[k] -= other.part[k];
  }
  // A copy vector by vector, since compilers move a whole struct in narrow pieces.
  CHAOSFEM_INLINE void set(const Draws& other) {
    CHAOSFEM_UNROLL
    for (int k = 0; k < row_vectors; ++k) part[k] = other.part[k];
  }
  CHAOSFEM_INLINE double at(int draw) const { return part[draw / lanes][draw % lanes]; }
};

// The Draws whose k-th vector is of(k).
template <class Of>
CHAOSFEM_INLINE Draws by_parts(Of of) {
  Draws result;
  CHAOSFEM_UNROLL
  for (int k = 0; k < row_vectors; ++k) result.part[k] = of(k);
  return result;
}

CHAOSFEM_INLINE Draws all_draws(double value) {
  return by_parts([&](int) { return splat(value); });
}
CHAOSFEM_INLINE Draws operator+(const Draws& a, const Draws& b) {
  return by_parts([&](int k) { return a.part[k] + b.part[k]; });
}
CHAOSFEM_INLINE Draws operator-(const Draws& a, const Draws& b) {
  return by_parts([&](int k) { return a.part[k] - b.part[k]; });
}
CHAOSFEM_INLINE Draws operator*(const Draws& a, const Draws& b) {
  return by_parts([&](int k) { return a.part[k] * b.part[k]; });
}
CHAOSFEM_INLINE Draws operator*(double a, const Draws& b) {
  return by_parts([&](int k) { return a * b.part[k]; });
}
CHAOSFEM_INLINE Draws operator/(const Draws& a, const Draws& b) {
  return by_parts([&](int k) { return a.part[k] / b.part[k]; });
}
CHAOSFEM_INLINE Draws least(const Draws& a, const Draws& b) {
  return by_parts([&](int k) { return a.part[k] < b.part[k] ? a.part[k] : b.part[k]; });
}
// The greater of `so_far` and |value|.
CHAOSFEM_INLINE Draws peak(const Draws& so_far, const Draws& value) {
  return by_parts([&](int k) {
    const Vec size = magnitude(value.part[k]);
    return size > so_far.part[k] ? size : so_far.part[k];
  });
}

CHAOSFEM_INLINE Draws* rows_of(double* block) { return reinterpret_cast<Draws*>(block); }
CHAOSFEM_INLINE const Draws* rows_of(const double* block) { return reinterpret_cast<const Draws*>(block); }
CHAOSFEM_INLINE Draws* take_rows(Arena& arena, Size rows) {
  return reinterpret_cast<Draws*>(arena.take(rows * row_vectors));
}

CHAOSFEM_INLINE Vec root(Vec value) {
  PlainVec result = {};
  for (int lane = 0; lane < lanes; ++lane) result[lane] = __builtin_sqrt(value[lane]);
  return result;
}

// exp(x) = 2^n exp(r) with x = n log 2 + r, and Taylor's series for |r| <= log(2) / 2. It is good to a few roundings.
// Beyond |x| = 708 it is zero or infinite.
CHAOSFEM_INLINE Vec exponential(Vec x) {
  typedef std::uint64_t Bits __attribute__((vector_size(sizeof(Vec))));
  // A sum with 1.5 * 2^52 is rounded to a whole number, which its last bits hold. 1023 is the exponent's bias.
  constexpr double rounder = 0x1.8p52 + 1023;
  // log 2 in two parts, of which the first has an exact product with n.
  constexpr double log2_high = 0x1.62e42feep-1;
  constexpr double log2_low = 0x1.a39ef35793c76p-33;

  const PlainVec shifted = x * 1.4426950408889634 + rounder;
  const Vec n = shifted - rounder;
  const Vec r = (x - n * log2_high) - n * log2_low;
  const Vec square = r * r;

  // The even and the odd terms advance side by side.
  constexpr double even_terms[] = {1. / 3628800, 1. / 40320, 1. / 720, 1. / 24, 1. / 2, 1};
  constexpr double odd_terms[] = {1. / 362880, 1. / 5040, 1. / 120, 1. / 6, 1};
  Vec even = splat(1. / 479001600);
  Vec odd = splat(1. / 39916800);
  CHAOSFEM_UNROLL
  for (const double term : even_terms) even = even * square + term;
  CHAOSFEM_UNROLL
  for (const double term : odd_terms) odd = odd * square + term;

  const Vec power = reinterpret_cast<PlainVec>(reinterpret_cast<Bits>(shifted) << 52);
  const Vec result = (even + r * odd) * power;
  const Vec bounded_above = x > 708 ? splat(__builtin_inf()) : result;
  return x < -708 ? Vec{} : bounded_above;
}

}  // namespace
}  // namespace chaosfem::kernels
