// Memory for buffers. Large pieces are kept for reuse while a solve runs.
//
// The system clears each page that it hands out, which costs more than most passes over an array. A request that no
// kept piece fits first gives back as much as it takes, so keeping pieces does not raise the peak.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "base/memory_guard.h"

namespace chaosfem {

// A piece of memory that starts on a cache line. It may have more bytes than were asked for.
struct Allocation {
  void* data = nullptr;
  std::size_t bytes = 0;
};

// Uninitialised memory. Throws std::bad_alloc if the memory guard or the system refuses it.
Allocation allocate(std::size_t bytes);
// Frees the piece, or keeps it for reuse.
void release(Allocation piece);

// Whether the memory guard grants so many bytes. This thread's kept pieces are freed if that is what it takes.
bool make_room(std::size_t bytes);
// The same, but throws std::bad_alloc.
void require_room(std::size_t bytes);

// The standard allocator, under the memory guard.
template <class T>
struct GuardedAllocator {
  using value_type = T;

  GuardedAllocator() = default;
  template <class Other>
  GuardedAllocator(const GuardedAllocator<Other>&) {}

  T* allocate(std::size_t count) {
    require_room(count * sizeof(T));
    T* const data = std::allocator<T>().allocate(count);
    note_allocated(data, count * sizeof(T));
    return data;
  }
  void deallocate(T* data, std::size_t count) {
    note_freed(data, count * sizeof(T));
    std::allocator<T>().deallocate(data, count);
  }
  friend bool operator==(GuardedAllocator, GuardedAllocator) { return true; }
  friend bool operator!=(GuardedAllocator, GuardedAllocator) { return false; }
};

// A vector that may grow with the mesh, and so asks the memory guard.
template <class T>
using List = std::vector<T, GuardedAllocator<T>>;

// This thread keeps large pieces for reuse until every begin_reuse() has had its end_reuse(), and then frees them.
void begin_reuse();
void end_reuse();

// While a thread repeats one sequence of allocations, no kept piece makes way for one of another size. Returns the
// setting before.
bool set_repeating(bool value);

}  // namespace chaosfem
