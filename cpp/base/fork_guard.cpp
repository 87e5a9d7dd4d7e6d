#include "base/fork_guard.h"

#if defined(_OPENMP) && !defined(_WIN32) && !defined(__clang__)
#define CHAOSFEM_GNU_OPENMP
#include <dlfcn.h>
#include <omp.h>
#include <pthread.h>
#ifdef __linux__
#include <link.h>
#endif

#include <algorithm>
#include <string>
#include <vector>
#endif

namespace chaosfem {

#ifdef CHAOSFEM_GNU_OPENMP
namespace {

enum class Pool {
  unused,     // the core has started no threads in it
  used,       // it is ended before each fork
  inherited,  // this is a child, and the pool was not ended before the fork
  lost,       // inherited, and another library may have started threads in it
};
thread_local Pool pool = Pool::unused;

void* const openmp_function = reinterpret_cast<void*>(&omp_get_max_threads);

// The address of a symbol in a loaded library or in one that it links to, or null.
void* find_symbol(const char* library, const char* name) {
  void* const handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
  if (!handle) return nullptr;
  void* const address = dlsym(handle, name);
  dlclose(handle);
  return address;
}

// What GCC compiles may also run on LLVM's or Intel's library, which have the kmp_ functions.
bool runs_on_gnu_library() {
  Dl_info provider;
  return !dladdr(openmp_function, &provider) || !find_symbol(provider.dli_fname, "kmp_get_blocktime");
}

// Whether another library in the process may link to the same OpenMP library as the core.
bool is_openmp_shared() {
#ifdef __linux__
  std::vector<std::string> libraries;
  const auto add_name = [](dl_phdr_info* library, std::size_t, void* names) {
    static_cast<std::vector<std::string>*>(names)->emplace_back(library->dlpi_name);
    return 0;
  };
  dl_iterate_phdr(add_name, &libraries);
  const auto links_openmp = [](const std::string& library) {
    return find_symbol(library.c_str(), "omp_get_max_threads") == openmp_function;
  };
  // Two of them are the core and the OpenMP library itself.
  return std::count_if(libraries.begin(), libraries.end(), links_openmp) > 2;
#else
  return true;
#endif
}

void before_fork() {
  if (pool == Pool::used) omp_pause_resource_all(omp_pause_hard);
}

void in_child() {
  if (pool == Pool::unused) pool = Pool::inherited;
}

// During a fork, the other OpenMP libraries hold a lock that ending their pool would wait for.
[[maybe_unused]] const int fork_handlers = runs_on_gnu_library() ? pthread_atfork(before_fork, nullptr, in_child) : 0;

}  // namespace

bool claim_thread_pool() {
  if (pool == Pool::inherited && is_openmp_shared()) pool = Pool::lost;
  if (pool == Pool::lost) return false;
  pool = Pool::used;
  return true;
}

#else

bool claim_thread_pool() { return true; }

#endif

}  // namespace chaosfem
