#include "limits.h"

#include "base/parallel.h"
#include "linalg/blocks.h"

using namespace chaosfem;

namespace {

#if defined(__AVX512F__)
constexpr int lanes = 8;
#elif defined(__AVX__)
constexpr int lanes = 4;
#else
constexpr int lanes = 2;
#endif
typedef double Vec __attribute__((vector_size(8 * lanes)));
constexpr int chains = 12;  // enough to hide the latency, and few enough for the registers
constexpr long rounds = 4'000'000;
volatile double seed = 0.999999;

void multiply_add(int) {
  const Vec factor = seed - Vec{}, shift = 1 - factor;
  Vec sums[chains];
  for (int k = 0; k < chains; ++k) sums[k] = factor * double(k);
  for (long round = 0; round < rounds; ++round) {
#pragma GCC unroll 12
    for (Vec& sum : sums) sum = sum * factor + shift;
  }
  for (int k = 1; k < chains; ++k) sums[0] += sums[k];
  for (int lane = 1; lane < lanes; ++lane) sums[0][0] += sums[0][lane];
  [[maybe_unused]] const volatile double kept = sums[0][0];
}

}  // namespace

double peak_flops() {
  return 2.0 * lanes * chains * rounds * thread_count() /
         best_seconds([] { parallel_parts(thread_count(), multiply_add); });
}

double peak_bandwidth() {
  Matrix<double> x(1 << 25, 1), y(1 << 25, 1);
  fill_zero(x.view()), fill_zero(y.view());
  return 24.0 * double(x.rows) / best_seconds([&] { combine(0.5, x.view(), 1, y.view()); });
}
