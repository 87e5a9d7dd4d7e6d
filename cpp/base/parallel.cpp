#include "base/parallel.h"

#include <chrono>
#include <exception>
#include <utility>

#ifdef _OPENMP
#include <omp.h>
#include <pthread.h>
#endif

namespace chaosfem {
namespace {

struct Abandoned {};  // unwinds the other threads of a loop that has failed

thread_local int budget = 0;
thread_local const std::atomic<bool>* loop_failed = nullptr;
thread_local bool is_helper = false;
std::atomic<void (*)()> interrupt_check{nullptr};

#if defined(_OPENMP) && !defined(__clang__)
// A forked child would wait for ever on the threads of libgomp's pool, so the pool is ended first.
const int fork_guard = pthread_atfork([] { omp_pause_resource_all(omp_pause_hard); }, nullptr, nullptr);
#endif

}  // namespace

int thread_count() {
#ifdef _OPENMP
  if (loop_failed) return 1;
  return budget > 0 ? budget : std::min(omp_get_max_threads(), omp_get_num_procs());
#else
  return 1;
#endif
}

int set_thread_budget(int threads) { return std::exchange(budget, threads); }

bool has_openmp() {
#ifdef _OPENMP
  return true;
#else
  return false;
#endif
}

void set_interrupt_check(void (*check)()) { interrupt_check = check; }

void poll_interrupt() {
  if (loop_failed && loop_failed->load(std::memory_order_relaxed)) throw Abandoned{};
  if (is_helper) return;
  thread_local std::chrono::steady_clock::time_point next_check;
  const auto now = std::chrono::steady_clock::now();
  if (now < next_check) return;
  next_check = now + std::chrono::milliseconds(100);
  if (const auto check = interrupt_check.load()) check();
}

void parallel_parts(int parts, const std::function<void(int)>& body) {
#ifdef _OPENMP
  if (parts > 1) {
    std::atomic<bool> failed{false};
    std::exception_ptr error;
#pragma omp parallel num_threads(parts)
    {
      loop_failed = &failed;
      is_helper = omp_get_thread_num() > 0;
      try {
        for (int part = omp_get_thread_num(); part < parts; part += omp_get_num_threads()) body(part);
      } catch (...) {
        if (!failed.exchange(true)) error = std::current_exception();
      }
      loop_failed = nullptr;
    }
    if (error) std::rethrow_exception(error);
    return;
  }
#endif
  for (int part = 0; part < parts; ++part) body(part);
}

}  // namespace chaosfem
