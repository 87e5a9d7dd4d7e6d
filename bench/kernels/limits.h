// The machine's peak arithmetic and memory bandwidth on the threads in use, which are the bounds of the roofline model.
#pragma once

#include <algorithm>
#include <chrono>

// The best time of repeated calls, in seconds.
template <class Work>
double best_seconds(Work work, double budget = 0.5) {
  const auto now = [] {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
  };
  double best = 1e300;
  const double end = now() + budget;
  for (int repeat = 0; repeat < 3 || now() < end; ++repeat) {
    const double start = now();
    work();
    best = std::min(best, now() - start);
  }
  return best;
}

// Operations per second of independent fused multiply-adds, each counted as two.
double peak_flops();
// Bytes read and written per second by y += a x, on arrays far larger than the caches.
double peak_bandwidth();
