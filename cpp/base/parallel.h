// Threaded loops that carry exceptions out and can be interrupted.
//
// No result depends on the number of threads: sums run over fixed chunks, and each row has one writer.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <vector>

#include "kernels/kernels.h"

namespace chaosfem {

// Threads for loops started from this thread: its own budget if set, else OpenMP's within the CPU affinity.
int thread_count();
// Zero means no budget. Returns the previous one.
int set_thread_budget(int threads);
bool has_openmp();

// `check` is called about ten times a second during long loops, and stops them by throwing.
void set_interrupt_check(void (*check)());
// Long loops call this between pieces of work. Throws if the loop is to stop.
void poll_interrupt();

// Calls body(part) for each part < parts, side by side.
void parallel_parts(int parts, const std::function<void(int)>& body);

// Calls worker(first, last) for chunks of `grain` items, with one make_worker() per thread.
template <class MakeWorker>
void parallel_workers(Size count, Size grain, MakeWorker make_worker) {
  const Size chunks = (count + grain - 1) / grain;
  const int parts = int(std::min<Size>(thread_count(), chunks));
  // Each thread starts on its own share, which its cache may still hold, and then helps the others.
  struct alignas(64) Cursor {
    std::atomic<Size> taken{0};
  };
  std::vector<Cursor> cursors(parts);
  parallel_parts(parts, [&](int part) {
    auto worker = make_worker();
    for (int k = 0; k < parts; ++k) {
      const int share = (part + k) % parts;
      const Size first = chunks * share / parts, last = chunks * (share + 1) / parts;
      for (Size chunk; (chunk = first + cursors[share].taken++) < last;) {
        poll_interrupt();
        worker(chunk * grain, std::min(count, (chunk + 1) * grain));
      }
    }
  });
}

template <class Body>
void parallel_for(Size count, Size grain, Body body) {
  parallel_workers(count, grain, [&] { return body; });
}

// Items per chunk, for items of about `cost` operations each.
inline Size grain_for(Size cost) { return std::max<Size>(1, 16384 / std::max<Size>(1, cost)); }

}  // namespace chaosfem
