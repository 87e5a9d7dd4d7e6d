// The vector types of one instruction set and one real type.
//
// Blocks and arithmetic have the type `Real`. Geometry, coefficients and tables are always held as doubles, and are
// converted as they are loaded, so that one set of them serves every precision.
#pragma once

#include "kernels.h"

#define CHAOSFEM_INLINE inline __attribute__((always_inline))
#define CHAOSFEM_UNROLL _Pragma("GCC unroll 16")

namespace chaosfem::kernels {
namespace {

#ifdef CHAOSFEM_SINGLE
using Real = float;
#else
using Real = double;
#endif

#if defined(__AVX512F__)
constexpr int register_bytes = 64;
#elif defined(__AVX2__)
constexpr int register_bytes = 32;
#else
constexpr int register_bytes = 16;
#endif

constexpr int smaller(int a, int b) { return a < b ? a : b; }
constexpr int lanes = smaller(register_bytes / sizeof(Real), batch_size);
constexpr int run_length = smaller(lanes, mode_group);

// One value for each of `lanes` cells or quadrature points.
typedef Real Vec __attribute__((vector_size(sizeof(Real) * lanes), aligned(sizeof(Real)), may_alias));
// The same without its attributes, which a template argument cannot have.
typedef Real PlainVec __attribute__((vector_size(sizeof(Real) * lanes)));
// A Vec as it is held in memory.
typedef double Doubles __attribute__((vector_size(sizeof(double) * lanes), aligned(sizeof(double)), may_alias));
// `run_length` consecutive modes of one row of a block.
typedef Real Run __attribute__((vector_size(sizeof(Real) * run_length), aligned(sizeof(Real)), may_alias));

CHAOSFEM_INLINE Vec load(const double* from) {
  return __builtin_convertvector(*reinterpret_cast<const Doubles*>(from), Vec);
}
CHAOSFEM_INLINE void store(double* to, Vec value) {
  *reinterpret_cast<Doubles*>(to) = __builtin_convertvector(value, Doubles);
}
CHAOSFEM_INLINE Run load_run(const Real* from) { return *reinterpret_cast<const Run*>(from); }
CHAOSFEM_INLINE void store_run(Real* to, Run value) { *reinterpret_cast<Run*>(to) = value; }
CHAOSFEM_INLINE Vec splat(double value) { return Real(value) - Vec{}; }
CHAOSFEM_INLINE Vec magnitude(Vec value) { return value < 0 ? -value : value; }

CHAOSFEM_INLINE double lane_sum(Vec value) {
  double sum = 0;
  for (int lane = 0; lane < lanes; ++lane) sum += value[lane];
  return sum;
}

CHAOSFEM_INLINE void fill_zero(Vec* values, Size count) {
  for (Size k = 0; k < count; ++k) values[k] = Vec{};
}

// Hands out pieces of the caller's scratch memory. A kernel takes all that it needs, and then asks if that fits.
class Arena {
 public:
  explicit Arena(Scratch scratch) : scratch_(scratch) {}

  Vec* take(Size count) {
    const std::uintptr_t address = reinterpret_cast<std::uintptr_t>(scratch_.data) + taken_;
    taken_ += count * Size(sizeof(Vec));
    return reinterpret_cast<Vec*>(address);
  }
  bool fits() const { return taken_ <= scratch_.bytes; }
  Bytes taken() const { return taken_; }

 private:
  Scratch scratch_;
  Bytes taken_ = 0;
};

}  // namespace
}  // namespace chaosfem::kernels
