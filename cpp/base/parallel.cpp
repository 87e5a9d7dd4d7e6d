#include "base/parallel.h"

#include <chrono>
#include <exception>
#include <limits>
#include <utility>

#ifdef _OPENMP
#include <omp.h>
#endif

#include "base/fork_guard.h"

namespace chaosfem {
namespace {

using Clock = std::chrono::steady_clock;

// A shorter time answers an interrupt sooner, and runs the check, which may wait for a lock, more often.
constexpr std::chrono::milliseconds time_between_checks(100);

// Thrown to unwind the other threads of a loop that has failed.
struct Abandoned {};

thread_local int thread_budget = 0;
std::atomic<int> most_default_threads{std::numeric_limits<int>::max()};
// Whether any thread of the current threaded loop has thrown. Null outside such a loop.
thread_local const std::atomic<bool>* loop_failed = nullptr;
// Whether this thread is one of OpenMP's pool. Only the thread that started a loop checks for interrupts.
thread_local bool is_pool_thread = false;
std::atomic<void (*)()> interrupt_check{nullptr};

bool in_threaded_loop() { return loop_failed != nullptr; }

#ifdef _OPENMP
// Each of so many threads calls `work`, which must not throw.
template <class Work>
void run_on_threads(int threads, Work work) {
  if (claim_thread_pool()) {
#pragma omp parallel num_threads(threads)
    work();
  } else {
    // A nested region starts new threads, and so does not wait for those of the pool.
#pragma omp parallel num_threads(1)
#pragma omp parallel num_threads(threads)
    work();
  }
}

// An exception must not leave an OpenMP region, so the first is kept and thrown after it.
void run_parts(int parts, const std::function<void(int)>& body) {
  std::atomic<bool> failed{false};
  std::exception_ptr first_error;
  run_on_threads(parts, [&] {
    const int thread = omp_get_thread_num();
    const int threads = omp_get_num_threads();  // may be fewer than were asked for
    loop_failed = &failed;
    is_pool_thread = thread > 0;
    try {
      for (int part = thread; part < parts; part += threads) body(part);
    } catch (...) {
      const bool had_failed = failed.exchange(true);
      if (!had_failed) first_error = std::current_exception();
    }
    loop_failed = nullptr;
  });
  if (first_error) std::rethrow_exception(first_error);
}
#endif

}  // namespace

int thread_count() {
#ifdef _OPENMP
  if (in_threaded_loop()) return 1;
  if (thread_budget > 0) return thread_budget;
  return std::min({omp_get_max_threads(), omp_get_num_procs(), most_default_threads.load()});
#else
  return 1;
#endif
}

int set_thread_budget(int threads) { return std::exchange(thread_budget, threads); }

void limit_default_threads(int threads) { most_default_threads = std::max(threads, 1); }

std::vector<int> bound_processors() {
  std::vector<int> processors;
#ifdef _OPENMP
  if (omp_get_proc_bind() == omp_proc_bind_false) return processors;
  for (int place = 0; place < omp_get_num_places(); ++place) {
    const std::size_t first = processors.size();
    processors.resize(first + omp_get_place_num_procs(place));
    omp_get_place_proc_ids(place, processors.data() + first);
  }
#endif
  return processors;
}

bool has_openmp() {
#ifdef _OPENMP
  return true;
#else
  return false;
#endif
}

void set_interrupt_check(void (*check)()) { interrupt_check = check; }

void poll_interrupt() {
  if (in_threaded_loop() && loop_failed->load(std::memory_order_relaxed)) throw Abandoned{};
  if (is_pool_thread) return;

  thread_local Clock::time_point next_check;
  const Clock::time_point now = Clock::now();
  if (now < next_check) return;
  next_check = now + time_between_checks;

  const auto check = interrupt_check.load();
  if (check) check();
}

void parallel_parts(int parts, const std::function<void(int)>& body) {
#ifdef _OPENMP
  if (parts > 1) {
    run_parts(parts, body);
    return;
  }
#endif
  for (int part = 0; part < parts; ++part) body(part);
}

}  // namespace chaosfem
