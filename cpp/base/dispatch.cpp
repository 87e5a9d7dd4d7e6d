#include "base/dispatch.h"

#include <atomic>
#include <stdexcept>

namespace chaosfem {
namespace kernels {
namespace baseline {
extern const Table table;
}
namespace avx2 {
extern const Table table;
}
namespace avx512 {
extern const Table table;
}
}  // namespace kernels

namespace {

std::vector<const kernels::Table*> supported_tables() {
  std::vector<const kernels::Table*> tables{&kernels::baseline::table};
#ifdef CHAOSFEM_X86_LEVELS
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    tables.push_back(&kernels::avx2::table);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
      tables.push_back(&kernels::avx512::table);
  }
#endif
  return tables;
}

std::atomic<const kernels::Table*> chosen{supported_tables().back()};

}  // namespace

std::vector<std::string> vector_levels() {
  std::vector<std::string> names;
  for (const kernels::Table* table : supported_tables()) names.emplace_back(table->name);
  return names;
}

void set_vector_level(const std::string& name) {
  for (const kernels::Table* table : supported_tables())
    if (name == table->name) return chosen.store(table);
  throw std::invalid_argument("this processor has no vector level '" + name + "'");
}

const kernels::Table& kernel() { return *chosen.load(std::memory_order_relaxed); }

}  // namespace chaosfem
