#include "flux/balancing.h"

#include <queue>

namespace chaosfem {
namespace {

// A patch without an open facet has a singular matrix. A pivot below this share of its diagonal entry counts as zero.
constexpr double singular_share = 1e-11;

constexpr Size packed(Size row, Size column = 0) { return row * (row + 1) / 2 + column; }

}  // namespace

PatchBalancing::PatchBalancing(const FacetGraph& graph)
    : graph_(graph), corners_(graph.nodes.view(), graph.vertices()), first_links_{0}, first_factors_{0} {
  for (Size vertex = 0; vertex < corners_.size(); ++vertex) {
    poll_interrupt_now_and_then(vertex);
    find_links(vertex);
    first_links_.push_back(Size(links_.size()));
    first_factors_.push_back(first_factors_.back() + packed(corners_.starts[vertex + 1] - corners_.starts[vertex]));
  }
  factors_.resize(first_factors_.back());
  parallel_for(corners_.size(), grain_for(1000), [&](Size first, Size last) {
    for (Size vertex = first; vertex < last; ++vertex) factorise(vertex);
  });
}

void PatchBalancing::find_links(Size vertex) {
  const Index* const begin = corners_.members.data() + corners_.starts[vertex];
  const Index* const end = corners_.members.data() + corners_.starts[vertex + 1];
  for (const Index* corner = begin; corner != end; ++corner) {
    const Index cell = *corner / graph_.vertices();
    const Index from = Index(corner - begin);
    for (int local = 0; local < graph_.facet_count(); ++local) {
      const Index* nodes = graph_.reference.facet_nodes[local];
      if (!std::count(nodes, nodes + graph_.side_moments(), *corner % graph_.vertices())) continue;
      const Index side = cell * graph_.facet_count() + local;
      const Index other = graph_.other_side(side);
      if (graph_.resistance(side))
        links_.push_back({side, from, -1, 1 / (graph_.cell_resistance(side) + graph_.facet_resistance(side))});
      if (other < side) continue;
      const Index to = Index(std::lower_bound(begin, end, graph_.cell_of(other) * graph_.vertices()) - begin);
      links_.push_back({side, from, to, 1 / (graph_.cell_resistance(side) + graph_.cell_resistance(other))});
    }
  }
}

// Assembles and factorises the graph Laplacian of a patch. A zero pivot gets the inverse zero, which fixes one p.
void PatchBalancing::factorise(Size vertex) {
  const Size size = corners_.starts[vertex + 1] - corners_.starts[vertex];
  double* const matrix = factors_.data() + first_factors_[vertex];
  for (Size k = first_links_[vertex]; k < first_links_[vertex + 1]; ++k) {
    const Link& link = links_[k];
    matrix[packed(link.from, link.from)] += link.conductance;
    if (link.to < 0) continue;
    matrix[packed(link.to, link.to)] += link.conductance;
    matrix[packed(std::max(link.from, link.to), std::min(link.from, link.to))] -= link.conductance;
  }
  for (Size i = 0; i < size; ++i) {
    double* row = matrix + packed(i);
    // The row first holds L D, and is then divided by D.
    for (Size j = 0; j < i; ++j)
      for (Size k = 0; k < j; ++k) row[j] -= row[k] * matrix[packed(j, k)];
    double pivot = row[i];
    for (Size j = 0; j < i; ++j) {
      const double entry = row[j] * matrix[packed(j, j)];
      pivot -= entry * row[j];
      row[j] = entry;
    }
    row[i] = pivot > singular_share * row[i] ? 1 / pivot : 0;
  }
}

// r_K, for the cell and the vertex of a corner.
Strip PatchBalancing::imbalance(const Correction& correction, Index corner) const {
  const Size cell = corner / graph_.vertices();
  const double* hat = graph_.reference.hats[corner % graph_.vertices()];
  const Index* node_of_moment = graph_.reference.facet_nodes[0];
  Strip sum;
  for (int node = 0; node < graph_.node_count(); ++node)
    if (hat[node] != 0) sum.add(hat[node], correction.sources[cell * graph_.node_count() + node]);
  for (int moment = 0; moment < graph_.cell_moments(); ++moment) {
    const double weight = hat[node_of_moment[moment]];
    if (weight != 0) sum.add(weight, correction.moments[cell * graph_.cell_moments() + moment]);
  }
  return sum;
}

void PatchBalancing::apply(Correction& correction) const {
  // Every patch must see the correction as it came, so the flows are gathered first.
  Strip* const flows = correction.work.data();
  std::fill_n(flows, graph_.places.size(), Strip());
  List<Strip> potentials;
  for (Size vertex = 0; vertex < corners_.size(); ++vertex) {
    poll_interrupt_now_and_then(vertex);
    const Size size = corners_.starts[vertex + 1] - corners_.starts[vertex];
    const double* const matrix = factors_.data() + first_factors_[vertex];
    potentials.resize(size);
    for (Size i = 0; i < size; ++i) {
      Strip value = imbalance(correction, corners_.members[corners_.starts[vertex] + i]);
      for (Size j = 0; j < i; ++j) value.add(-matrix[packed(i, j)], potentials[j]);
      potentials[i] = value;
    }
    for (Size i = size - 1; i >= 0; --i) {
      Strip value;
      value.add(matrix[packed(i, i)], potentials[i]);
      for (Size j = i + 1; j < size; ++j) value.add(-matrix[packed(j, i)], potentials[j]);
      potentials[i] = value;
    }
    for (Size k = first_links_[vertex]; k < first_links_[vertex + 1]; ++k) {
      const Link& link = links_[k];
      Strip drop = potentials[link.from];
      if (link.to >= 0) {
        drop.add(-1, potentials[link.to]);
        flows[graph_.other_side(link.side)].add(link.conductance, drop);
      }
      flows[link.side].add(-link.conductance, drop);
    }
  }
  for (Index side = 0; side < graph_.places.size(); ++side) correction.add_uniform(side, 1, flows[side]);
}

// Dijkstra's method gives each cell its path of least resistance.
TreeBalancing::TreeBalancing(const FacetGraph& graph, const double* leakances) : graph_(graph) {
  // A path's resistance and its first side. One that ends in its own cell's leakage has -1 - cell in place of a side.
  using Path = std::pair<double, Index>;
  std::priority_queue<Path, List<Path>, std::greater<>> paths;
  for (Index side = 0; side < graph.facet_of.size(); ++side)
    if (graph.resistance(side)) paths.emplace(graph.facet_resistance(side) + graph.cell_resistance(side), side);
  for (Index cell = 0; cell < graph.cells(); ++cell)
    if (leakances[cell] > 0) paths.emplace(1 / leakances[cell], -1 - cell);

  List<bool> is_reached(graph.cells(), false);
  while (!paths.empty()) {
    const auto [resistance, outlet] = paths.top();
    paths.pop();
    const Index cell = outlet < 0 ? -1 - outlet : graph.cell_of(outlet);
    if (is_reached[cell]) continue;
    poll_interrupt_now_and_then(cell);
    is_reached[cell] = true;
    if (outlet >= 0) outlets_.push_back(outlet);
    for (Index side = cell * graph.facet_count(); side < (cell + 1) * graph.facet_count(); ++side) {
      const Index other = graph.other_side(side);
      if (other >= 0 && !graph.resistance(side) && !is_reached[graph.cell_of(other)])
        paths.emplace(resistance + graph.cell_resistance(side) + graph.cell_resistance(other), other);
    }
  }
}

void TreeBalancing::apply(Correction& correction) const {
  for (auto outlet = outlets_.rbegin(); outlet != outlets_.rend(); ++outlet) {
    const Size cell = graph_.cell_of(*outlet);
    Strip surplus;
    for (int node = 0; node < graph_.node_count(); ++node)
      surplus.add(1, correction.sources[cell * graph_.node_count() + node]);
    for (int moment = 0; moment < graph_.cell_moments(); ++moment)
      surplus.add(1, correction.moments[cell * graph_.cell_moments() + moment]);
    correction.add_uniform(*outlet, -1, surplus);
    if (!graph_.resistance(*outlet)) correction.add_uniform(graph_.other_side(*outlet), 1, surplus);
  }
}

}  // namespace chaosfem
