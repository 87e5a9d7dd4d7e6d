#include "sampling/fronts.h"

#include <limits>
#include <numeric>
#include <utility>

namespace chaosfem {
namespace {

using kernels::Front;

List<Index> inverse_of(const Index* order, Size size) {
  List<Index> inverse(size, -1);
  for (Index k = 0; k < size; ++k) {
    require(order[k] >= 0 && order[k] < size && inverse[order[k]] < 0, "the order is no permutation");
    inverse[order[k]] = k;
  }
  return inverse;
}

struct EliminationTree {
  List<Index> parents;  // -1 for a root
  List<Index> counts;   // of the entries below the diagonal in each column of L
  double work = 0;

  // Row k of L has the unknowns on the paths from its entries in A up to k.
  EliminationTree(const SparseMatrix& pattern, const Index* order, double limit)
      : parents(pattern.rows, -1), counts(pattern.rows, 0) {
    require(pattern.rows == pattern.columns, "the pattern must be square");
    const List<Index> unknown_of = inverse_of(order, pattern.rows);
    List<Index> last_row(pattern.rows, -1);
    for (Index k = 0; k < pattern.rows && work <= limit; ++k) {
      poll_interrupt_now_and_then(k);
      for (Size entry = pattern.starts[order[k]]; entry < pattern.starts[order[k] + 1]; ++entry)
        for (Index j = unknown_of[pattern.indices[entry]]; j < k && last_row[j] != k; j = parents[j]) {
          last_row[j] = k;
          work += ++counts[j];
          if (parents[j] < 0) parents[j] = k;
        }
    }
  }
};

// Roughly in the processor's cycles. The factor passes through main memory, and a Schur complement through the cache.
double front_cost(double pivots, double border) {
  constexpr double per_front = 150;
  constexpr double per_multiplication = 0.6;
  constexpr double per_panel_entry = 25;
  constexpr double per_complement_entry = 3;
  const double rows = border + 2;
  const double panel = pivots * (pivots + 1) / 2 + pivots * rows;
  const double complement = rows * (rows - 1) / 2;
  const double multiplications = pivots * (complement + pivots * rows / 2 + pivots * pivots / 6);
  return per_front + per_multiplication * multiplications + per_panel_entry * panel + per_complement_entry * complement;
}

// For each unknown, the last one of its front.
List<Index> amalgamate(const EliminationTree& tree) {
  const Index size = Index(tree.parents.size());
  List<Index> children;
  for (Index k = 0; k < size; ++k)
    if (tree.parents[k] >= 0) children.push_back(k);
  // Of a parent's children, that with the longest column adds the fewest zeros, and so is tried first.
  std::stable_sort(children.begin(), children.end(), [&](Index a, Index b) {
    return std::pair(tree.parents[a], tree.counts[b]) < std::pair(tree.parents[b], tree.counts[a]);
  });

  List<Index> pivots(size, 1);
  List<Index> heads(size);
  std::iota(heads.begin(), heads.end(), 0);
  for (const Index child : children) {
    const Index parent = tree.parents[child];
    const double apart =
        front_cost(pivots[child], tree.counts[child]) + front_cost(pivots[parent], tree.counts[parent]);
    if (front_cost(pivots[child] + pivots[parent], tree.counts[parent]) > apart) continue;
    pivots[parent] += pivots[child];
    heads[child] = parent;
  }
  for (Index k = size - 1; k >= 0; --k) heads[k] = heads[heads[k]];
  return heads;
}

}  // namespace

double factorisation_work(const SparseMatrix& pattern, const Index* order, double limit) {
  return EliminationTree(pattern, order, limit).work;
}

FrontTree::FrontTree(const SparseMatrix& pattern, const Index* order) : order_(pattern.rows) {
  const Index size = Index(pattern.rows);
  const EliminationTree tree(pattern, order, std::numeric_limits<double>::infinity());
  const List<Index> heads = amalgamate(tree);
  // Here a front is known by its head, and `size` stands for a root above all.
  const auto above = [&](Index head) { return tree.parents[head] < 0 ? size : heads[tree.parents[head]]; };

  List<Index> descendants(size + 1, 0);
  for (Index k = 0; k < size; ++k)
    if (heads[k] == k) descendants[above(k)] += ++descendants[k];

  // In a postorder, the fronts of each subtree are consecutive, and end with its root.
  List<Index> numbers(size + 1, -1);
  List<Index> ends(size + 1, descendants[size]);
  List<Index> parents(descendants[size]);
  fronts_.assign(descendants[size], Front{0, 0, 0, 0, -1, -1, 0, 0, 0, 0, 0});
  for (Index k = size - 1; k >= 0; --k) {
    if (heads[k] == k) {
      numbers[k] = ends[k] = ends[above(k)] - 1;
      ends[above(k)] -= descendants[k];
      parents[numbers[k]] = numbers[above(k)];
    }
    ++fronts_[numbers[heads[k]]].pivots;
  }

  List<Index> next(fronts_.size());
  Index first = 0;
  for (Index number = 0; number < Index(fronts_.size()); ++number) {
    Front& front = fronts_[number];
    next[number] = front.first_pivot = first;
    first += front.pivots;
    if (parents[number] >= 0) front.sibling = std::exchange(fronts_[parents[number]].last_child, number);
  }
  for (Index k = 0; k < size; ++k) order_[next[numbers[heads[k]]]++] = order[k];

  find_rows(pattern);
  place_updates(parents);
}

// A front's border has the later unknowns that its pivots or its children's borders reach.
void FrontTree::find_rows(const SparseMatrix& pattern) {
  const LowerPattern lower(pattern);
  const List<Index> unknown_of = inverse_of(order_.data(), pattern.rows);
  List<Index> last_front(pattern.rows, -1);
  List<Index> row_of(pattern.rows);
  Size next_panel = 0;

  for (Index number = 0; number < Index(fronts_.size()); ++number) {
    poll_interrupt_now_and_then(number);
    Front& front = fronts_[number];
    const Index end = front.first_pivot + front.pivots;
    const auto for_later_neighbours = [&](auto visit) {
      for (Index k = front.first_pivot; k < end; ++k)
        for (Size entry = pattern.starts[order_[k]]; entry < pattern.starts[order_[k] + 1]; ++entry)
          if (const Index other = unknown_of[pattern.indices[entry]]; other > k) visit(k, other);
    };
    const auto add_to_border = [&](Index unknown) {
      if (unknown >= end && std::exchange(last_front[unknown], number) != number) rows_.push_back(unknown);
    };

    front.first_row = Size(rows_.size());
    for_later_neighbours([&](Index, Index other) { add_to_border(other); });
    for (Index child = front.last_child; child >= 0; child = fronts_[child].sibling)
      for (Index i = 0; i < fronts_[child].border; ++i) add_to_border(rows_[fronts_[child].first_row + i]);
    std::sort(rows_.begin() + front.first_row, rows_.end());
    front.border = Index(Size(rows_.size()) - front.first_row);
    rows_.resize(rows_.size() + 2);
    parent_rows_.resize(rows_.size());

    for (Index p = 0; p < front.pivots; ++p) row_of[front.first_pivot + p] = p;
    for (Index i = 0; i < front.border; ++i) row_of[rows_[front.first_row + i]] = front.pivots + i;
    for (Index child = front.last_child; child >= 0; child = fronts_[child].sibling) {
      Front& below = fronts_[child];
      Index* places = &parent_rows_[below.first_row];
      for (Index i = 0; i < below.border; ++i) places[i] = row_of[rows_[below.first_row + i]];
      std::iota(places + below.border, places + below.border + 2, front.pivots + front.border);
      below.shared = Index(std::lower_bound(places, places + below.border, front.pivots) - places);
    }

    const auto row_start = [pivots = Size(front.pivots)](Size row) {
      return row < pivots ? row * (row + 1) / 2 : row * pivots - pivots * (pivots - 1) / 2;
    };
    const Size panel_size = row_start(front.pivots + front.border + 2);
    if (panel_size > std::numeric_limits<Index>::max()) throw std::length_error("the factorisation is too large");
    // The last two rows are not needed after the front's own step, so the next panel takes their place.
    front.panel = next_panel;
    next_panel += row_start(front.pivots + front.border);
    factor_size_ = std::max(factor_size_, front.panel + panel_size);

    front.first_entry = Size(entries_.size());
    for_later_neighbours([&](Index k, Index other) {
      entries_.push_back({lower.place(order_[k], order_[other]), Index(row_start(row_of[other]) + row_of[k])});
      are_mirrored_.push_back(order_[other] < order_[k]);
    });
    front.end_entry = Size(entries_.size());
  }
}

// Fronts at even and odd depths have a stack each, so that a Schur complement need not move when its children's go.
void FrontTree::place_updates(const List<Index>& parents) {
  const Index count = Index(fronts_.size());
  List<Index> parities(count, 0);
  for (Index number = count - 1; number >= 0; --number)
    if (parents[number] >= 0) parities[number] = 1 - parities[parents[number]];

  Size tops[2] = {};
  Size peaks[2] = {};
  for (Index number = 0; number < count; ++number) {
    Front& front = fronts_[number];
    const Index own = parities[number];
    front.update = tops[own];
    tops[own] += Size(front.border + 2) * (front.border + 1) / 2;
    peaks[own] = std::max(peaks[own], tops[own]);
    for (Index child = front.last_child; child >= 0; child = fronts_[child].sibling)
      tops[1 - own] = fronts_[child].update;
  }
  for (Index number = 0; number < count; ++number) fronts_[number].update += parities[number] * peaks[0];
  stack_size_ = peaks[0] + peaks[1];
}

kernels::Fronts FrontTree::view() const {
  return {Size(order_.size()), Size(fronts_.size()), factor_size_,        stack_size_,     fronts_.data(),
          order_.data(),       rows_.data(),         parent_rows_.data(), entries_.data(), are_mirrored_.data()};
}

LowerPattern::LowerPattern(const SparseMatrix& pattern) : starts(1, 0) {
  if (pattern.nonzeros() / 2 >= std::numeric_limits<Index>::max()) throw std::length_error("the mesh is too large");
  for (Size row = 0; row < pattern.rows; ++row) {
    const Index* first = pattern.indices.data() + pattern.starts[row];
    const Index* last = pattern.indices.data() + pattern.starts[row + 1];
    columns.insert(columns.end(), first, std::lower_bound(first, last, row));
    starts.push_back(Size(columns.size()));
  }
}

Index LowerPattern::place(Index i, Index j) const {
  const auto [column, row] = std::minmax(i, j);
  return Index(std::lower_bound(columns.begin() + starts[row], columns.begin() + starts[row + 1], column) -
               columns.begin());
}

Index LowerPattern::find(Index i, Index j) const {
  const Index found = place(i, j);
  return found < starts[std::max(i, j) + 1] && columns[found] == std::min(i, j) ? found : -1;
}

}  // namespace chaosfem
