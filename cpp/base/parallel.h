// Threaded loops that carry exceptions out and can be interrupted.
//
// A loop over `count` items is cut into *chunks* of `grain` consecutive items, of which the last may be shorter.
// No result depends on the number of threads: sums run over fixed chunks, and each row has one writer.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <vector>

#include "kernels/kernels.h"

namespace chaosfem {

// The threads for a loop that starts on this thread: the number from set_thread_budget(), or else OpenMP's default,
// limited to the processors that the process may use. A loop inside a threaded loop gets one thread.
int thread_count();

// Sets how many threads the loops get that this thread starts, and returns the previous number. Zero means the default.
int set_thread_budget(int threads);

// A further limit on the default, for all threads.
void limit_default_threads(int threads);

// The processors to which OpenMP binds its threads, as OMP_PROC_BIND or OMP_PLACES ask. Empty if it binds none.
std::vector<int> bound_processors();

// Whether the core was built with threads.
bool has_openmp();

// `check` is called about ten times a second during long loops, and stops them by throwing.
void set_interrupt_check(void (*check)());

// Long loops call this between pieces of work. Throws if the loop is to stop.
void poll_interrupt();

// The same for a loop whose steps are too short to read the clock in each. `step` is the number of the current one.
inline void poll_interrupt_now_and_then(Size step) {
  // A longer interval reads the clock less often, and answers an interrupt later.
  constexpr Size interval = 4096;
  if ((step + 1) % interval == 0) poll_interrupt();
}

// The number of chunks of `grain` items that hold `count` items.
constexpr Size chunk_count(Size count, Size grain) { return (count + grain - 1) / grain; }

// The grain for items of about `cost` operations each.
inline Size grain_for(Size cost) {
  // Larger chunks spend less on being handed out, and smaller ones share the work more evenly.
  constexpr Size operations_per_chunk = 16384;
  const Size items = operations_per_chunk / std::max<Size>(1, cost);
  return std::max<Size>(1, items);
}

// Calls body(part) for each part < parts, side by side. The first exception stops the other threads at their next
// poll, and is then thrown again on the calling thread.
void parallel_parts(int parts, const std::function<void(int)>& body);

// Consecutive chunks, which any thread may claim. It has a cache line to itself, so that threads at work on
// different shares do not slow each other down.
struct alignas(64) ChunkShare {
  std::atomic<Size> next{0};
  Size end = 0;

  // A result of `end` or more means that none is left.
  Size claim() { return next++; }
};

// Calls worker(first, last) for the items [first, last) of each chunk. Each thread gets a worker of its own from
// make_worker(), so a worker can keep scratch space from one chunk to the next.
template <class MakeWorker>
void parallel_workers(Size count, Size grain, MakeWorker make_worker) {
  const Size chunks = chunk_count(count, grain);
  const int parts = int(std::min<Size>(thread_count(), chunks));
  std::vector<ChunkShare> shares(parts);
  for (int part = 0; part < parts; ++part) {
    shares[part].next.store(chunks * part / parts, std::memory_order_relaxed);
    shares[part].end = chunks * (part + 1) / parts;
  }

  parallel_parts(parts, [&](int part) {
    auto worker = make_worker();
    // Each thread starts on its own share, which its cache may still hold, and then helps with the others.
    for (int turn = 0; turn < parts; ++turn) {
      ChunkShare& share = shares[(part + turn) % parts];
      for (Size chunk = share.claim(); chunk < share.end; chunk = share.claim()) {
        poll_interrupt();
        const Size first = chunk * grain;
        const Size last = std::min(count, first + grain);
        worker(first, last);
      }
    }
  });
}

// Calls body(first, last) for the items [first, last) of each chunk.
template <class Body>
void parallel_for(Size count, Size grain, Body body) {
  parallel_workers(count, grain, [&] { return body; });
}

}  // namespace chaosfem
