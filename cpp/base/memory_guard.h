// Refuses an allocation that would take the process past its memory limits.
//
// Linux grants memory that it does not have, and later kills the process. So the guard compares each request with
// what the process really holds, and fails it while that can still be caught. Elsewhere it does nothing.
#pragma once

#include <cstddef>

namespace chaosfem {

// In bytes. Zero means no limit.
struct MemoryLimits {
  std::size_t resident = 0;
  std::size_t address_space = 0;
};

// The guard holds for all threads until every begin_guard() has had its end_guard(). The latest limits apply.
void begin_guard(MemoryLimits limits);
void end_guard();

// Whether the process may take so many more bytes.
bool has_room(std::size_t bytes);

// A piece counts in full from when it is allocated, though the system counts its pages only once they are written.
void note_allocated(void* data, std::size_t bytes);
void note_freed(void* data, std::size_t bytes);

// The bytes that the process holds in memory, without the pages of mapped files. Zero if that is not known.
std::size_t resident_bytes();

}  // namespace chaosfem
