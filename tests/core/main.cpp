// Usage: core_checks [the widest instruction set that must be found]
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <exception>
#include <vector>

#include "base/dispatch.h"
#include "base/parallel.h"
#include "check.h"

namespace chaosfem {
namespace {

struct Check {
  const char* name;
  void (*run)();
};

std::vector<Check>& checks() {
  static std::vector<Check> all;
  return all;
}

bool passes(const Check& check) {
  try {
    check.run();
    return true;
  } catch (const std::exception& error) {
    std::printf("FAILED %s at %s on %d threads: %s\n", check.name, kernel().name, thread_count(), error.what());
    return false;
  }
}

}  // namespace

Enrolment::Enrolment(const char* name, void (*run)()) { checks().push_back({name, run}); }

void expect(bool condition, const std::string& claim) {
  if (!condition) throw std::runtime_error("it is false that " + claim);
}

void expect_close(double value, double expected, const char* what, double tolerance) {
  if (std::abs(value - expected) <= tolerance * std::max(1.0, std::abs(expected))) return;
  char numbers[80];
  std::snprintf(numbers, sizeof numbers, " is %.17g, not %.17g", value, expected);
  throw std::runtime_error(what + std::string(numbers));
}

void expect_close(ConstBlock values, ConstBlock expected, const char* what, double tolerance) {
  expect(values.rows == expected.rows && values.columns == expected.columns, std::string(what) + " has its shape");
  for (Size k = 0; k < values.size(); ++k) expect_close(values.data[k], expected.data[k], what, tolerance);
}

Matrix<double> zero_block(Size rows, Size columns) {
  Matrix<double> block(rows, columns);
  std::fill_n(block[0], block.values.size(), 0.0);
  return block;
}

}  // namespace chaosfem

int main(int count, char** arguments) {
  using namespace chaosfem;
  if (count > 1 && std::string(arguments[1]) != kernel().name) {
    std::printf("The widest instruction set is %s, not %s\n", kernel().name, arguments[1]);
    return 1;
  }

  // Three threads share no loop evenly.
  const std::vector<int> budgets = has_openmp() ? std::vector<int>{1, 3} : std::vector<int>{1};
  int passed = 0;
  int failed = 0;
  for (const std::string& instruction_set : vector_levels()) {
    set_vector_level(instruction_set);
    for (const int threads : budgets) {
      set_thread_budget(threads);
      std::printf("%zu checks at %s on %d threads\n", checks().size(), kernel().name, thread_count());
      std::fflush(stdout);
      for (const Check& check : checks()) ++(passes(check) ? passed : failed);
    }
  }
  std::printf("core: %d passed, %d failed\n", passed, failed);
  return failed > 0;
}
