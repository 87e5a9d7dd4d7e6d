#include <numeric>

#include "linalg/multigrid.h"

namespace chaosfem {

std::vector<SparseMatrix> nested_prolongations(const Ancestry& ancestry, Size size, Size coarse_size) {
  require(size >= 0 && size <= ancestry.old_of.rows, "there are more unknowns than nodes");
  constexpr double shrinkage = 2.5;
  constexpr int most_peels = 6;  // deeper levels would leave the smoother too wide a range of scales

  Matrix<Index> parents(size, ancestry.parents.columns);
  parallel_for(size, 2048, [&](Size first, Size last) {
    require_in_range({ancestry.old_of[first], last - first, 1}, ancestry.parents.rows, "no such node");
    for (Size node = first; node < last; ++node)
      for (Size k = 0; k < parents.columns; ++k) {
        const Index parent = ancestry.parents[*ancestry.old_of[node]][k];
        require(parent < ancestry.parents.rows, "no such parent");
        parents[node][k] = parent < 0 ? -1 : ancestry.new_of[parent];
      }
  });
  const auto for_each_parent = [&](Index node, auto visit) {
    const Index *begin = parents[node], *end = std::find(begin, begin + parents.columns, -1);
    for (const Index* parent = begin; parent != end; ++parent)
      if (*parent < size) visit(*parent, 1.0 / double(end - begin));
  };
  const auto is_root = [&](Index node) { return parents[node][0] < 0; };

  std::vector<Index> nodes(size), children(size, 0), peeled_in(size, -1), coarse_number(size), leaves, next_leaves;
  std::iota(nodes.begin(), nodes.end(), 0);
  for (const Index node : nodes) for_each_parent(node, [&](Index parent, double) { ++children[parent]; });
  for (const Index node : nodes)
    if (!children[node] && !is_root(node)) leaves.push_back(node);

  std::vector<SparseMatrix> prolongations;
  while (Size(nodes.size()) > coarse_size && !leaves.empty()) {
    const Index level = Index(prolongations.size());
    std::size_t left = nodes.size();
    for (int peel = 0; peel < most_peels && left * shrinkage > nodes.size(); ++peel) {
      left -= leaves.size();
      next_leaves.clear();
      for (const Index leaf : leaves) {
        peeled_in[leaf] = level;
        for_each_parent(leaf, [&](Index parent, double) {
          if (--children[parent] == 0 && !is_root(parent)) next_leaves.push_back(parent);
        });
      }
      leaves.swap(next_leaves);
    }
    std::vector<Index> kept;
    for (const Index node : nodes)
      if (peeled_in[node] < 0) coarse_number[node] = Index(kept.size()), kept.push_back(node);

    prolongations.push_back(build_rows(nodes.size(), kept.size(), [&] {
      return [&, found = std::vector<std::pair<Index, double>>()](Size row, RowEntries& entries) mutable {
        const auto expand = [&](const auto& self, Index node, double weight) -> void {
          if (peeled_in[node] < 0) return void(found.emplace_back(coarse_number[node], weight));
          for_each_parent(node, [&](Index parent, double share) { self(self, parent, weight * share); });
        };
        found.clear();
        expand(expand, nodes[row], 1.0);
        std::sort(found.begin(), found.end());
        for (std::size_t k = 0; k < found.size(); ++k) {
          if (k == 0 || found[k].first != found[k - 1].first) entries.add(found[k].first, 0.0);
          entries.values.back() += found[k].second;
        }
      };
    }));
    nodes.swap(kept);
  }
  return prolongations;
}

}  // namespace chaosfem
