// The solves with a draw in each lane, against a closed form.
#include <cstdlib>
#include <vector>

#include "check.h"
#include "sampling/lane_systems.h"

using namespace chaosfem;

namespace {

// Every node of a group is linked to every node of the next, so the fronts are wide enough for blocks and strips.
constexpr Size group = 30;
constexpr Size groups = 8;
constexpr Size nodes = group * groups;

std::shared_ptr<SparseMatrix> chain_pattern() {
  return std::make_shared<SparseMatrix>(build_rows(nodes, nodes, [] {
    return [](Size row, RowEntries& entries) {
      for (Size column = 0; column < nodes; ++column)
        if (column == row || std::abs(column / group - row / group) == 1) entries.add(Index(column), 1);
    };
  }));
}

// From a node of this group to one of the group before, or to the ground.
double conductance(Size number, int draw) { return 1 + draw + 10.0 * (number % 3); }

}  // namespace

// One unit enters each node of the last group, and leaves through the ground of the first.
CHECK(draws_of_resistances_in_series) {
  Matrix<double> couplings(group * (nodes - group), batch_size);
  Matrix<double> ground(nodes, batch_size);
  Matrix<double> load(nodes, batch_size);
  Matrix<double> exact(nodes, batch_size);
  for (int draw = 0; draw < batch_size; ++draw) {
    for (Size k = 0; k < couplings.rows; ++k) couplings[k][draw] = -conductance(1 + k / (group * group), draw) / group;
    for (Size node = 0; node < nodes; ++node) {
      ground[node][draw] = node < group ? conductance(0, draw) : 0;
      load[node][draw] = node >= nodes - group;
      exact[node][draw] = (node < group ? 0 : exact[node - group][draw]) + 1 / conductance(node / group, draw);
    }
  }

  std::vector<Index> order(nodes);
  for (Size k = 0; k < nodes; ++k) order[k] = Index(7 * k % nodes);
  Matrix<double> solution(nodes, batch_size);
  int iterations[batch_size];
  LaneSolver({chain_pattern()}, {}, order.data(), 0)
      .solve(couplings.view(), ground.view(), load.view(), solution.view(), 0, iterations);
  expect_close(solution.view(), exact.view(), "the solution", 1e-12);
}
