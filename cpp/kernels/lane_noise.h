// Standard normal numbers in single precision, from sixteen SFC64 generators side by side (Doty-Humphrey's PractRand).
//
// Each 64 bits give a radius and an angle, and so two numbers, by the method of Box and Muller. The loops have no
// branch and call no library, so that compilers vectorise them.
#pragma once

#include "lane_vector.h"

namespace chaosfem::kernels {
namespace {

// For 0 < x <= 1. With x = 2^n m and m near 1, it is n log 2 + 2 artanh((m - 1) / (m + 1)).
CHAOSFEM_INLINE float logarithm(float x) {
  constexpr std::int32_t root_of_half = 0x3f3504f3;
  std::int32_t bits;
  __builtin_memcpy(&bits, &x, sizeof bits);
  const std::int32_t n = (bits - root_of_half) >> 23;
  bits -= n * (1 << 23);
  float m;
  __builtin_memcpy(&m, &bits, sizeof m);
  const float s = (m - 1) / (m + 1);
  const float q = s * s;
  return float(n) * 0.69314718f + 2 * s * (1 + q * (1.f / 3 + q * (1.f / 5 + q * (1.f / 7 + q * (1.f / 9)))));
}

// It fills `blocks` times 2 noise_streams numbers. `seeds` has three random words for each stream.
inline void white_noise(const std::uint64_t* seeds, Size blocks, float* noise) {
  std::uint64_t a[noise_streams], b[noise_streams], c[noise_streams];
  for (int k = 0; k < noise_streams; ++k) a[k] = seeds[3 * k], b[k] = seeds[3 * k + 1], c[k] = seeds[3 * k + 2];

  for (Size block = 0; block < blocks; ++block, noise += 2 * noise_streams) {
    std::int32_t radii[noise_streams], angles[noise_streams];
    for (int k = 0; k < noise_streams; ++k) {
      const std::uint64_t word = a[k] + b[k] + std::uint64_t(block);
      a[k] = b[k] ^ (b[k] >> 11);
      b[k] = c[k] + (c[k] << 3);
      c[k] = ((c[k] << 24) | (c[k] >> 40)) + word;
      radii[k] = std::int32_t(word >> 33);
      angles[k] = std::int32_t(std::uint32_t(word));
    }
    for (int k = 0; k < noise_streams; ++k) {
      const float radius = __builtin_sqrtf(-2 * logarithm((float(radii[k]) + 0.5f) * 0x1p-31f));
      // Taylor's series for half of the angle, which is at most π / 2.
      const float x = float(angles[k]) * (3.14159265f * 0x1p-32f);
      const float q = -x * x;
      const float sine =
          x * (1 + q * (1.f / 6 + q * (1.f / 120 + q * (1.f / 5040 + q * (1.f / 362880 + q * (1.f / 39916800))))));
      const float cosine =
          1 +
          q * (0.5f + q * (1.f / 24 + q * (1.f / 720 + q * (1.f / 40320 + q * (1.f / 3628800 + q * 2.0876757e-9f)))));
      noise[k] = radius * (1 - 2 * sine * sine);
      noise[noise_streams + k] = radius * 2 * sine * cosine;
    }
  }
}

}  // namespace
}  // namespace chaosfem::kernels
