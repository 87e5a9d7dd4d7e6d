#include "base/memory.h"

#include <algorithm>
#include <cstdlib>
#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace chaosfem {
namespace {

constexpr std::size_t line = 64;
constexpr std::size_t huge_page = std::size_t(1) << 21;
// Older pieces are given back, since arrays that others allocate cannot displace them.
constexpr std::size_t most_pieces = 6;

// Each thread keeps its own, so that no lock is needed.
thread_local int users = 0;
thread_local std::vector<Allocation> kept;  // the oldest first

std::size_t free_oldest() {
  const Allocation piece = kept.front();
  kept.erase(kept.begin());
  std::free(piece.data);
  return piece.bytes;
}

Allocation reused(std::size_t bytes) {
  const auto fits = [&](const Allocation& piece) { return piece.bytes >= bytes && piece.bytes <= bytes + bytes / 4; };
  const auto found = std::find_if(kept.begin(), kept.end(), fits);
  if (found != kept.end()) {
    const Allocation piece = *found;
    kept.erase(found);
    return piece;
  }
  for (std::size_t freed = 0; freed < bytes && !kept.empty();) freed += free_oldest();
  return {};
}

}  // namespace

Allocation allocate(std::size_t bytes) {
  const std::size_t alignment = bytes >= huge_page ? huge_page : line;
  const std::size_t rounded = (std::max(bytes, line) + alignment - 1) / alignment * alignment;
  if (alignment == huge_page) {
    if (const Allocation piece = reused(rounded); piece.data) return piece;
  }
  void* const data = std::aligned_alloc(alignment, rounded);
  if (!data) throw std::bad_alloc();
#ifdef __linux__
  if (alignment == huge_page) madvise(data, rounded, MADV_HUGEPAGE);
#endif
  return {data, rounded};
}

void release(Allocation piece) {
  if (piece.bytes < huge_page || users == 0) return std::free(piece.data);
  if (kept.size() == most_pieces) free_oldest();
  kept.push_back(piece);
}

void begin_reuse() {
  kept.reserve(most_pieces);
  ++users;
}

void end_reuse() {
  if (--users > 0) return;
  while (!kept.empty()) free_oldest();
}

}  // namespace chaosfem
