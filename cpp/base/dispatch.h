// Chooses the kernels for this processor. They are compiled once for each instruction set, or *vector level*.
#pragma once

#include <string>
#include <vector>

#include "kernels/kernels.h"

namespace chaosfem {

// The levels that this processor runs, the widest last.
std::vector<std::string> vector_levels();
// For tests and benchmarks: without a call, the widest level is used.
void set_vector_level(const std::string& name);
// The kernels of the level in use.
const kernels::Table& kernel();

}  // namespace chaosfem
