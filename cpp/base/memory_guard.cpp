#include "base/memory_guard.h"

#ifdef __linux__
#include <malloc.h>
#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstdio>
#include <limits>
#include <mutex>
#include <new>
#include <unordered_map>
#include <utility>
#endif

namespace chaosfem {

#ifdef __linux__
namespace {

using Bytes = std::int64_t;

constexpr Bytes unlimited = std::numeric_limits<Bytes>::max() / 2;
// Smaller requests are always granted, since cleaning up after a refusal needs some.
constexpr std::size_t least_refused = 4096;
// Smaller pieces are written so soon that their unwritten pages need not be tracked.
constexpr std::size_t least_noted = std::size_t(1) << 18;
// Taking memory from the system again costs a small run a fifth of its time. So freed memory is only given back once
// the process has grown by these bytes, or by this part of its limit.
constexpr Bytes most_kept = 256'000'000;
constexpr Bytes limit_over_kept = 16;
// Other libraries allocate without asking, so the usage is read again once this part of the room has been granted.
constexpr Bytes readings_per_room = 4;

struct Usage {
  Bytes address_space = 0;
  Bytes resident = 0;
};

struct Guard {
  std::mutex lock;
  int users = 0;  // the calls that are running
  MemoryLimits limits;
  bool was_read = false;                             // whether the running calls have read the usage
  Bytes least_resident = unlimited;                  // the lowest reading since memory was last given back
  std::unordered_map<void*, std::size_t> unwritten;  // the pieces that may have pages yet to be written
  std::atomic<Bytes> credit{unlimited};              // what may be granted without a reading
};

// It is never destroyed, since a daemon thread may allocate while the process exits.
Guard& guard = *new Guard;

void lock_guard() { guard.lock.lock(); }
void unlock_guard() { guard.lock.unlock(); }
// A child must not inherit the lock from a thread that it does not have.
[[maybe_unused]] const int fork_handlers = pthread_atfork(lock_guard, unlock_guard, unlock_guard);

const Bytes page = sysconf(_SC_PAGESIZE);

// The resident pages of mapped files do not count, since Linux drops them when memory is short.
Usage read_usage() {
  std::FILE* const status = std::fopen("/proc/self/status", "re");
  if (!status) return {};
  long long mapped = 0;  // all three in KiB
  long long resident = 0;
  long long of_files = 0;
  for (char line[256]; std::fgets(line, sizeof line, status);) {
    std::sscanf(line, "VmSize: %lld", &mapped);
    std::sscanf(line, "VmRSS: %lld", &resident);
    if (std::sscanf(line, "RssFile: %lld", &of_files) == 1) break;
  }
  std::fclose(status);
  return {1024 * mapped, 1024 * (resident - of_files)};
}

void give_back_freed_memory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

// The bytes of a piece whose pages are not in memory.
Bytes absent_bytes(void* data, std::size_t bytes) {
  unsigned char is_resident[4096];
  const std::uintptr_t end = reinterpret_cast<std::uintptr_t>(data) + bytes;
  const std::uintptr_t stretch = sizeof is_resident * page;
  Bytes absent_pages = 0;
  for (std::uintptr_t first = reinterpret_cast<std::uintptr_t>(data) / page * page; first < end; first += stretch) {
    const std::size_t pages = (std::min(stretch, end - first) + page - 1) / page;
    if (mincore(reinterpret_cast<void*>(first), pages * page, is_resident) != 0) continue;
    absent_pages += std::count_if(is_resident, is_resident + pages, [](unsigned char flags) { return !(flags & 1); });
  }
  return absent_pages * page;
}

// The bytes that were granted and are not yet written. Pieces that are written in full are forgotten.
Bytes promised_bytes() {
  Bytes promised = 0;
  for (auto piece = guard.unwritten.begin(); piece != guard.unwritten.end();) {
    const Bytes absent = absent_bytes(piece->first, piece->second);
    promised += absent;
    piece = absent ? std::next(piece) : guard.unwritten.erase(piece);
  }
  return promised;
}

Bytes room_under(std::size_t limit, Bytes used) { return limit ? Bytes(limit) - used : unlimited; }

// The bytes that are left under the tighter of the two limits.
Bytes read_room() {
  const Bytes promised = promised_bytes();
  const Usage usage = read_usage();
  guard.was_read = true;
  guard.least_resident = std::min(guard.least_resident, usage.resident);
  return std::min(room_under(guard.limits.resident, usage.resident + promised),
                  room_under(guard.limits.address_space, usage.address_space));
}

}  // namespace

void begin_guard(MemoryLimits limits) {
  const std::lock_guard held(guard.lock);
  ++guard.users;
  guard.limits = limits;
  guard.credit = 0;
}

void end_guard() {
  const std::lock_guard held(guard.lock);
  if (--guard.users > 0) return;
  guard.credit = unlimited;
  if (!std::exchange(guard.was_read, false)) return;
  const Bytes limit = std::min(room_under(guard.limits.resident, 0), room_under(guard.limits.address_space, 0));
  const Bytes growth = read_usage().resident - guard.least_resident;
  if (growth <= std::min(most_kept, limit / limit_over_kept)) return;
  give_back_freed_memory();
  guard.least_resident = read_usage().resident;
}

bool has_room(std::size_t bytes) {
  if (bytes < least_refused) return true;
  if (bytes > std::size_t(unlimited) / 2) return false;
  const Bytes wanted = Bytes(bytes);
  if (guard.credit.fetch_sub(wanted, std::memory_order_relaxed) >= wanted) return true;

  const std::lock_guard held(guard.lock);
  if (guard.users == 0) {
    guard.credit = unlimited;
    return true;
  }
  Bytes room = read_room();
  if (room < wanted) {
    give_back_freed_memory();
    room = read_room();
  }
  guard.credit = std::max<Bytes>(room - wanted, 0) / readings_per_room;
  return room >= wanted;
}

void note_allocated(void* data, std::size_t bytes) {
  if (bytes < least_noted || !data) return;
  const std::lock_guard held(guard.lock);
  try {
    guard.unwritten[data] = bytes;
  } catch (const std::bad_alloc&) {
    // The piece then counts once it is written.
  }
}

void note_freed(void* data, std::size_t bytes) {
  if (bytes < least_noted) return;
  const std::lock_guard held(guard.lock);
  guard.unwritten.erase(data);
}

std::size_t resident_bytes() { return std::size_t(read_usage().resident); }

#else

void begin_guard(MemoryLimits) {}
void end_guard() {}
bool has_room(std::size_t) { return true; }
void note_allocated(void*, std::size_t) {}
void note_freed(void*, std::size_t) {}
std::size_t resident_bytes() { return 0; }

#endif

}  // namespace chaosfem
