#include "base/memory.h"

#include <algorithm>
#include <cstdlib>
#include <new>
#include <utility>

#ifdef _WIN32
#include <malloc.h>
#endif
#ifdef __linux__
#include <sys/mman.h>
#endif

namespace chaosfem {
namespace {

constexpr std::size_t line = 64;
constexpr std::size_t huge_page = std::size_t(1) << 21;
// Older pieces are given back, since arrays that others allocate cannot displace them.
constexpr std::size_t most_pieces = 6;
constexpr std::size_t most_repeated_pieces = 32;

// Each thread keeps its own, so that no lock is needed. Plain data needs no destructor at the thread's end.
thread_local int users = 0;
thread_local bool is_repeating = false;
thread_local Allocation kept[most_repeated_pieces];  // the oldest first
thread_local std::size_t kept_count = 0;

void* allocate_aligned(std::size_t bytes, std::size_t alignment) {
#ifdef _WIN32
  return _aligned_malloc(bytes, std::min(alignment, line));
#else
  void* data = nullptr;
  return posix_memalign(&data, alignment, bytes) == 0 ? data : nullptr;
#endif
}

void free_piece(Allocation piece) {
  note_freed(piece.data, piece.bytes);
#ifdef _WIN32
  _aligned_free(piece.data);
#else
  std::free(piece.data);
#endif
}

Allocation take_kept(Allocation* place) {
  const Allocation piece = *place;
  std::copy(place + 1, kept + kept_count, place);
  --kept_count;
  return piece;
}

std::size_t free_oldest() {
  const Allocation piece = take_kept(kept);
  free_piece(piece);
  return piece.bytes;
}

Allocation reused(std::size_t bytes) {
  const auto fits = [&](const Allocation& piece) { return piece.bytes >= bytes && piece.bytes <= bytes + bytes / 4; };
  Allocation* const found = std::find_if(kept, kept + kept_count, fits);
  if (found != kept + kept_count) return take_kept(found);
  for (std::size_t freed = 0; freed < bytes && kept_count && !is_repeating;) freed += free_oldest();
  return {};
}

}  // namespace

Allocation allocate(std::size_t bytes) {
  const std::size_t alignment = bytes >= huge_page ? huge_page : line;
  const std::size_t rounded = (std::max(bytes, line) + alignment - 1) / alignment * alignment;
  if (alignment == huge_page) {
    if (const Allocation piece = reused(rounded); piece.data) return piece;
  }
  require_room(rounded);
  void* const data = allocate_aligned(rounded, alignment);
  if (!data) throw std::bad_alloc();
  note_allocated(data, rounded);
#ifdef __linux__
  if (alignment == huge_page) madvise(data, rounded, MADV_HUGEPAGE);
#endif
  return {data, rounded};
}

void release(Allocation piece) {
  if (piece.bytes < huge_page || users == 0) return free_piece(piece);
  while (kept_count >= (is_repeating ? most_repeated_pieces : most_pieces)) free_oldest();
  kept[kept_count++] = piece;
}

bool make_room(std::size_t bytes) {
  while (!has_room(bytes)) {
    if (kept_count == 0) return false;
    free_oldest();
  }
  return true;
}

void require_room(std::size_t bytes) {
  if (!make_room(bytes)) throw std::bad_alloc();
}

void begin_reuse() { ++users; }

bool set_repeating(bool value) { return std::exchange(is_repeating, value); }

void end_reuse() {
  if (--users > 0) return;
  while (kept_count) free_oldest();
}

}  // namespace chaosfem
