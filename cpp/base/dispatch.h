// The choice of kernels for the processor at hand.
#pragma once

#include <string>
#include <vector>

#include "kernels/kernels.h"

namespace chaosfem {

// The levels that this processor runs, the widest last.
std::vector<std::string> vector_levels();
// For tests and benchmarks: without a call, the widest level is used.
void set_vector_level(const std::string& name);
const kernels::Table& kernel();

}  // namespace chaosfem
