#include "flux/balancing.h"

#include <cmath>
#include <cstdint>
#include <cstring>
#include <queue>

namespace chaosfem {

using kernels::FluxTask;

namespace {

// An imbalance below this share of the correction in its cell is rounding. Particles take ten times that for a sink.
constexpr double rounding_share = 1e-10;

// A path's resistance and its first side. One that ends in its own cell's leakage has -1 - cell in place of a side.
using Path = std::pair<double, Index>;
using SortedPaths = std::priority_queue<Path, List<Path>, std::greater<>>;

// Paths by rising resistance, to within a quarter. It takes a constant time for each, since every draw needs a tree.
class BinnedPaths {
 public:
  bool empty() const { return waiting_ == 0; }
  void emplace(double resistance, Index side) {
    std::uint64_t bits;
    std::memcpy(&bits, &resistance, sizeof bits);
    const int number = std::max(int(bits >> dropped_bits) % bin_count, current_);
    Bin& bin = bins_[number];
    (bin.first < 0 ? bin.first : entries_[bin.last].next) = Index(entries_.size());
    bin.last = Index(entries_.size());
    entries_.push_back({resistance, side, -1});
    ++waiting_;
  }
  Path top() {
    while (bins_[current_].first < 0) ++current_;
    const Entry& entry = entries_[bins_[current_].first];
    return {entry.resistance, entry.side};
  }
  // Only after top().
  void pop() {
    bins_[current_].first = entries_[bins_[current_].first].next;
    --waiting_;
  }

 private:
  // A bin's number is the exponent of a resistance, and the two bits after it.
  static constexpr int dropped_bits = 50, bin_count = 1 << 13;
  struct Entry {
    double resistance;
    Index side, next;
  };
  struct Bin {
    Index first = -1, last = -1;
  };
  List<Entry> entries_;
  std::vector<Bin> bins_ = std::vector<Bin>(bin_count);
  int current_ = 0;
  Size waiting_ = 0;
};

// Dijkstra's method gives each cell its path of least resistance. It starts from the `paths` of one step.
template <class Paths, class CellResistance>
List<Index> drainage(const FacetGraph& graph, Paths& paths, CellResistance cell_resistance) {
  List<Index> outlets;
  outlets.reserve(graph.cells());
  List<char> is_reached(graph.cells(), false);
  while (!paths.empty()) {
    const auto [resistance, outlet] = Path(paths.top());
    paths.pop();
    const Index cell = outlet < 0 ? -1 - outlet : graph.cell_of(outlet);
    if (is_reached[cell]) continue;
    poll_interrupt_now_and_then(cell);
    is_reached[cell] = true;
    if (outlet >= 0) outlets.push_back(outlet);
    for (Index side = cell * graph.facet_count(); side < (cell + 1) * graph.facet_count(); ++side) {
      const Index other = graph.other_side(side);
      if (other >= 0 && !graph.is_open(side) && !is_reached[graph.cell_of(other)])
        paths.emplace(resistance + cell_resistance(side) + cell_resistance(other), other);
    }
  }
  return outlets;
}

double in_tree(double weight, int) { return weight; }
double in_tree(const Strip& weight, int tree) { return weight[tree]; }

Strip surplus_of(const Correction& correction, Size cell) {
  const FacetGraph& graph = correction.graph;
  Strip surplus;
  for (int node = 0; node < graph.node_count(); ++node) surplus += correction.sources[cell * graph.node_count() + node];
  for (int moment = 0; moment < graph.cell_moments(); ++moment)
    surplus += correction.moments[cell * graph.cell_moments() + moment];
  return surplus;
}

}  // namespace

Patches::Patches(const FacetGraph& graph)
    : corners(graph.nodes.view(), graph.vertices()), first_links{0}, first_factors{0} {
  for (Size vertex = 0; vertex < corners.size(); ++vertex) {
    poll_interrupt_now_and_then(vertex);
    find_links(graph, vertex);
    first_links.push_back(Size(links.size()));
    first_factors.push_back(first_factors.back() + size_of(vertex) * (size_of(vertex) + 1) / 2);
  }
}

void Patches::find_links(const FacetGraph& graph, Size vertex) {
  const Index* const begin = corners.members.data() + corners.starts[vertex];
  const Index* const end = begin + size_of(vertex);
  for (const Index* corner = begin; corner != end; ++corner) {
    const Index cell = *corner / graph.vertices();
    const Index from = Index(corner - begin);
    for (int local = 0; local < graph.facet_count(); ++local) {
      const Index* nodes = graph.reference.facet_nodes[local];
      if (!std::count(nodes, nodes + graph.side_moments(), *corner % graph.vertices())) continue;
      const Index side = cell * graph.facet_count() + local;
      const Index other = graph.other_side(side);
      if (graph.is_open(side)) links.push_back({side, from, -1});
      if (other < side) continue;
      const Index to = Index(std::lower_bound(begin, end, graph.cell_of(other) * graph.vertices()) - begin);
      links.push_back({side, from, to});
    }
  }
}

template <class Weight>
PatchBalancing<Weight>::PatchBalancing(const Patches& patches, const Costs<Weight>& costs)
    : patches_(patches), costs_(costs) {
  if (!costs.is_shared) return;
  conductances_ = Buffer<Weight>(patches.first_links.back());
  factors_ = Buffer<Weight>(patches.first_factors.back());
  costs.run_in_parallel(task({}), FluxTask::factorise_patches, patches.corners.size());
}

template <class Weight>
FluxTask PatchBalancing<Weight>::task(kernels::CorrectionArrays correction) const {
  FluxTask task{};
  task.patches = {patches_.corners.starts.data(),
                  patches_.first_links.data(),
                  patches_.first_factors.data(),
                  patches_.corners.members.data(),
                  patches_.links.data(),
                  doubles_of(conductances_),
                  doubles_of(factors_)};
  task.correction = correction;
  return task;
}

template <class Weight>
void PatchBalancing<Weight>::apply(Correction& correction) const {
  // Every patch must see the correction as it came, so the flows are gathered first.
  const Size sides = costs_.graph.places.size();
  std::fill_n(correction.work.data(), sides, Strip());
  costs_.run(task(correction.arrays()), FluxTask::balance_patches, patches_.corners.size());
  costs_.run(task(correction.arrays()), FluxTask::add_flows, sides);
}

template <class Weight>
TreeBalancing<Weight>::TreeBalancing(const Costs<Weight>& costs, const Weight* leakances)
    : graph_(costs.graph), costs_(costs), leakances_(leakances) {
  if constexpr (Costs<Weight>::is_shared) shared_tree_ = std::move(find_trees()[0]);
}

template <class Weight>
std::vector<List<Index>> TreeBalancing<Weight>::find_trees() const {
  constexpr int count = Costs<Weight>::is_shared ? 1 : Strip::width;
  std::conditional_t<count == 1, SortedPaths, BinnedPaths> paths[count];
  Matrix<double> resistances(count, graph_.places.size());
  for (Index side = 0; side < graph_.places.size(); ++side) {
    const Weight within = costs_.cell_resistance(side);
    for (int tree = 0; tree < count; ++tree) resistances[tree][side] = in_tree(within, tree);
    if (!graph_.is_open(side)) continue;
    const Weight whole = costs_.facet_resistance(side) + within;
    for (int tree = 0; tree < count; ++tree) paths[tree].emplace(in_tree(whole, tree), side);
  }
  for (Index cell = 0; cell < graph_.cells(); ++cell)
    for (int tree = 0; tree < count; ++tree)
      if (const double leakance = in_tree(leakances_[cell], tree); leakance > 0)
        paths[tree].emplace(1 / leakance, -1 - cell);

  std::vector<List<Index>> trees;
  for (int tree = 0; tree < count; ++tree) {
    auto own_paths = std::move(paths[tree]);
    trees.push_back(drainage(graph_, own_paths, [&](Index side) { return resistances[tree][side]; }));
  }
  return trees;
}

template <class Weight>
void TreeBalancing<Weight>::apply(Correction& correction) const {
  if constexpr (Costs<Weight>::is_shared) {
    for (auto outlet = shared_tree_.rbegin(); outlet != shared_tree_.rend(); ++outlet) {
      const Strip surplus = surplus_of(correction, graph_.cell_of(*outlet));
      correction.add_uniform(*outlet, -1, surplus);
      if (!graph_.is_open(*outlet)) correction.add_uniform(graph_.other_side(*outlet), 1, surplus);
    }
  } else {
    // Each draw passes its cells in another order, so it works on compact arrays of its own.
    Matrix<double> surpluses(Strip::width, graph_.cells());
    Matrix<Index> outlets(Strip::width, graph_.cells());
    std::array<bool, Strip::width> is_unbalanced{};
    for (Size cell = 0; cell < graph_.cells(); ++cell) {
      const Strip surplus = surplus_of(correction, cell);
      const Strip* const moments = &correction.moments[cell * graph_.cell_moments()];
      Strip squares;
      for (int k = 0; k < graph_.cell_moments(); ++k) squares.add(moments[k], moments[k]);
      for (int k = 0; k < Strip::width; ++k) {
        surpluses[k][cell] = surplus[k];
        // Squares that overflow or underflow tell nothing.
        const double allowed = rounding_share * rounding_share * squares[k];
        is_unbalanced[k] |= surplus[k] != 0 && !(surplus[k] * surplus[k] < allowed && std::isfinite(allowed));
      }
    }
    if (is_unbalanced == std::array<bool, Strip::width>{}) return;
    const std::vector<List<Index>> trees = find_trees();
    for (int k = 0; k < Strip::width; ++k) {
      poll_interrupt();
      std::fill_n(outlets[k], graph_.cells(), -1);
      if (!is_unbalanced[k]) continue;
      for (auto outlet = trees[k].rbegin(); outlet != trees[k].rend(); ++outlet) {
        const Index cell = graph_.cell_of(*outlet);
        outlets[k][cell] = *outlet;
        if (!graph_.is_open(*outlet)) surpluses[k][graph_.cell_of(graph_.other_side(*outlet))] += surpluses[k][cell];
      }
    }
    for (Index side = 0; side < graph_.places.size(); ++side) {
      const Index cell = graph_.cell_of(side);
      const Index other = graph_.other_side(side);
      if (other > side && !graph_.is_open(side)) continue;
      const auto outflow = [&](Index of, Index in) {
        return Strip::of([&](int k) { return -surpluses[k][in] * double(outlets[k][in] == of); });
      };
      Strip flow = outflow(side, cell);
      if (other >= 0 && !graph_.is_open(side)) {
        flow -= outflow(other, graph_.cell_of(other));
        correction.add_uniform(other, -1, flow);
      }
      correction.add_uniform(side, 1, flow);
    }
  }
}

template class PatchBalancing<double>;
template class PatchBalancing<Strip>;
template class TreeBalancing<double>;
template class TreeBalancing<Strip>;

}  // namespace chaosfem
