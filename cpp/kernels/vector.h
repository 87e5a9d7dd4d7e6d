// The vector types of one instruction set, and moves between block rows and lanes.
#pragma once

#include "kernels.h"

namespace chaosfem::kernels {
namespace {

#if defined(__AVX512F__)
constexpr int lanes = 8;
#elif defined(__AVX2__)
constexpr int lanes = 4;
#else
constexpr int lanes = 2;
#endif

// One value per cell or site.
typedef double Vec __attribute__((vector_size(8 * lanes), aligned(8), may_alias));
// Consecutive modes of one row of a block.
constexpr int run_length = lanes < mode_group ? lanes : mode_group;
typedef double Run __attribute__((vector_size(8 * run_length), aligned(8), may_alias));

#define CHAOSFEM_INLINE inline __attribute__((always_inline))
#define CHAOSFEM_UNROLL _Pragma("GCC unroll 16")

CHAOSFEM_INLINE Vec load(const double* from) { return *reinterpret_cast<const Vec*>(from); }
CHAOSFEM_INLINE void store(double* to, Vec value) { *reinterpret_cast<Vec*>(to) = value; }
CHAOSFEM_INLINE Run load_run(const double* from) { return *reinterpret_cast<const Run*>(from); }
CHAOSFEM_INLINE void store_run(double* to, Run value) { *reinterpret_cast<Run*>(to) = value; }
CHAOSFEM_INLINE Vec splat(double value) { return value - Vec{}; }

CHAOSFEM_INLINE double lane_sum(Vec value) {
  double sum = 0;
  for (int lane = 0; lane < lanes; ++lane) sum += value[lane];
  return sum;
}

CHAOSFEM_INLINE void fill_zero(Vec* values, Size count) {
  for (Size k = 0; k < count; ++k) values[k] = Vec{};
}

// Hands out pieces of the caller's scratch memory, in which every value has room for a whole batch.
struct Arena {
  Vec* next;
  explicit Arena(void* scratch) : next(static_cast<Vec*>(scratch)) {}
  Vec* take(Size count) {
    next += count;
    return next - count;
  }
};

#if defined(__AVX2__)
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

#if defined(__clang__) || __GNUC__ >= 12
#define CHAOSFEM_SHUFFLE __builtin_shufflevector
#else
template <int... Picks, class V>
CHAOSFEM_INLINE auto shuffle(V a, V b) {
  constexpr int size = sizeof(V) / 8;
  if constexpr (sizeof...(Picks) == 4) {
    return Run{(Picks < size ? a : b)[Picks % size]...};
  } else {
    return Vec{(Picks < size ? a : b)[Picks % size]...};
  }
}
#define CHAOSFEM_SHUFFLE(a, b, ...) shuffle<__VA_ARGS__>(a, b)
#endif

// Halves are joined as they are loaded, which spares the slow shuffles across a register.
CHAOSFEM_INLINE void gather_four(const double* const* rows, Size mode, Run* to) {
  CHAOSFEM_UNROLL
  for (int half = 0; half < 4; half += 2) {
    const auto pair = [&](int row) { return *reinterpret_cast<const Pair*>(rows[row] + mode + half); };
    const Run even = CHAOSFEM_SHUFFLE(pair(0), pair(2), 0, 1, 2, 3);
    const Run odd = CHAOSFEM_SHUFFLE(pair(1), pair(3), 0, 1, 2, 3);
    to[half] = CHAOSFEM_SHUFFLE(even, odd, 0, 4, 2, 6);
    to[half + 1] = CHAOSFEM_SHUFFLE(even, odd, 1, 5, 3, 7);
  }
}

CHAOSFEM_INLINE void scatter_four(const Run* from, double* const* rows, Size mode) {
  const Run a = CHAOSFEM_SHUFFLE(from[0], from[1], 0, 4, 2, 6);
  const Run b = CHAOSFEM_SHUFFLE(from[0], from[1], 1, 5, 3, 7);
  const Run c = CHAOSFEM_SHUFFLE(from[2], from[3], 0, 4, 2, 6);
  const Run d = CHAOSFEM_SHUFFLE(from[2], from[3], 1, 5, 3, 7);
  const Run runs[4] = {CHAOSFEM_SHUFFLE(a, c, 0, 1, 4, 5), CHAOSFEM_SHUFFLE(b, d, 0, 1, 4, 5),
                       CHAOSFEM_SHUFFLE(a, c, 2, 3, 6, 7), CHAOSFEM_SHUFFLE(b, d, 2, 3, 6, 7)};
  CHAOSFEM_UNROLL
  for (int row = 0; row < 4; ++row) store_run(rows[row] + mode, load_run(rows[row] + mode) + runs[row]);
}
#endif

// to[k][lane] = rows[lane][mode + k] for k < mode_group
CHAOSFEM_INLINE void gather_group(const double* const* rows, Size mode, Vec* to) {
#if defined(__AVX512F__)
  Run low[4], high[4];
  gather_four(rows, mode, low);
  gather_four(rows + 4, mode, high);
  for (int k = 0; k < 4; ++k) to[k] = CHAOSFEM_SHUFFLE(low[k], high[k], 0, 1, 2, 3, 4, 5, 6, 7);
#elif defined(__AVX2__)
  gather_four(rows, mode, to);
#else
  for (int k = 0; k < mode_group; ++k) to[k] = Vec{rows[0][mode + k], rows[1][mode + k]};
#endif
}

// rows[lane][mode + k] += from[k][lane], lane after lane, since lanes may share a row
CHAOSFEM_INLINE void scatter_group(const Vec* from, double* const* rows, Size mode) {
#if defined(__AVX512F__)
  Run low[4], high[4];
  for (int k = 0; k < 4; ++k) {
    low[k] = CHAOSFEM_SHUFFLE(from[k], from[k], 0, 1, 2, 3);
    high[k] = CHAOSFEM_SHUFFLE(from[k], from[k], 4, 5, 6, 7);
  }
  scatter_four(low, rows, mode);
  scatter_four(high, rows + 4, mode);
#elif defined(__AVX2__)
  scatter_four(from, rows, mode);
#else
  for (int lane = 0; lane < lanes; ++lane)
    for (int k = 0; k < mode_group; k += 2) {
      double* target = rows[lane] + mode + k;
      store_run(target, load_run(target) + Run{from[k][lane], from[k + 1][lane]});
    }
#endif
}

}  // namespace
}  // namespace chaosfem::kernels
