// Transposes between a block, where the modes of a node are adjacent, and vectors, where the cells are.
//
// `rows` (lanes) points to one row of the block for each lane. A call moves the `mode_group` modes from `mode` on.
#pragma once

#include "vector.h"

namespace chaosfem::kernels {
namespace {

// to[k][lane] = rows[lane][mode + k] for k < mode_group
template <class T>
CHAOSFEM_INLINE void gather_group(const T* const* rows, Size mode, Vec* to) {
  for (int k = 0; k < mode_group; ++k) {
    Vec values = {};
    CHAOSFEM_UNROLL
    for (int lane = 0; lane < lanes; ++lane) values[lane] = rows[lane][mode + k];
    to[k] = values;
  }
}

// rows[lane][mode + k] += from[k][lane]. It goes lane after lane, since lanes may share a row.
template <class T>
CHAOSFEM_INLINE void scatter_group(const Vec* from, T* const* rows, Size mode) {
  CHAOSFEM_UNROLL
  for (int lane = 0; lane < lanes; ++lane) {
    CHAOSFEM_UNROLL
    for (int k = 0; k < mode_group; k += run_length) {
      Run values = {};
      CHAOSFEM_UNROLL
      for (int r = 0; r < run_length; ++r) values[r] = from[k + r][lane];
      T* target = rows[lane] + mode + k;
      store_run(target, load_run(target) + values);
    }
  }
}

// With AVX2, doubles have faster forms of both, made of 4 x 4 transposes in registers.
#if defined(__AVX2__) && !defined(CHAOSFEM_SINGLE)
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

#if defined(__AVX512F__)
CHAOSFEM_INLINE void gather_group(const double* const* rows, Size mode, Vec* to) {
  Run low[4];
  Run high[4];
  gather_four(rows, mode, low);
  gather_four(rows + 4, mode, high);
  for (int k = 0; k < 4; ++k) to[k] = CHAOSFEM_SHUFFLE(low[k], high[k], 0, 1, 2, 3, 4, 5, 6, 7);
}

CHAOSFEM_INLINE void scatter_group(const Vec* from, double* const* rows, Size mode) {
  Run low[4];
  Run high[4];
  for (int k = 0; k < 4; ++k) {
    low[k] = CHAOSFEM_SHUFFLE(from[k], from[k], 0, 1, 2, 3);
    high[k] = CHAOSFEM_SHUFFLE(from[k], from[k], 4, 5, 6, 7);
  }
  scatter_four(low, rows, mode);
  scatter_four(high, rows + 4, mode);
}
#else
CHAOSFEM_INLINE void gather_group(const double* const* rows, Size mode, Vec* to) { gather_four(rows, mode, to); }
CHAOSFEM_INLINE void scatter_group(const Vec* from, double* const* rows, Size mode) { scatter_four(from, rows, mode); }
#endif
#endif

}  // namespace
}  // namespace chaosfem::kernels
