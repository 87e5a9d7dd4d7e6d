// Memory for buffers. Large pieces are kept for reuse while a solve runs.
//
// The system clears each page that it hands out, which costs more than most passes over an array. A request that no
// kept piece fits first gives back as much as it takes, so keeping pieces does not raise the peak.
#pragma once

#include <cstddef>

namespace chaosfem {

// It starts on a cache line.
struct Allocation {
  void* data = nullptr;
  std::size_t bytes = 0;
};

// Throws std::bad_alloc.
Allocation allocate(std::size_t bytes);
void release(Allocation piece);

// This thread keeps pieces from the first call of the one, until each has been answered by a call of the other.
void begin_reuse();
void end_reuse();

}  // namespace chaosfem
