#include "flux/facet_graph.h"

#include <numeric>

namespace chaosfem {

FacetGraph::FacetGraph(ReferenceFlux tables, const Rule& centres, View<const Index> cell_nodes,
                       View<const Index> facet_sides, View<const Index> open_facets)
    : reference(std::move(tables)),
      nodes(cell_nodes),
      sides(facet_sides),
      facet_of(cells() * facet_count(), -1),
      places(facet_of.size()),
      open_count(open_facets.rows),
      is_mirrored(cells()) {
  const int dim = centres.cells().dim();
  require(centres.points() == 1 && centres.cells().size() == cells() && sides.columns == 2, "the mesh does not fit");
  require(reference.hats.columns == node_count() && reference.products.rows == dim * dim &&
              reference.products.columns == cell_moments() * (cell_moments() + node_count()),
          "the reference cell does not fit");
  require_in_range(open_facets, sides.rows, "no such facet");

  Buffer<Index> open_number(sides.rows, -1);
  for (Index number = 0; number < open_facets.rows; ++number) open_number[open_facets[number][0]] = number;
  for (Index facet = 0; facet < sides.rows; ++facet) {
    require(sides[facet][0] >= 0 && std::max(sides[facet][0], sides[facet][1]) < facet_of.size(), "no such side");
    facet_of[sides[facet][0]] = facet;
    if (sides[facet][1] >= 0) facet_of[sides[facet][1]] = facet;
  }
  require_in_range({facet_of.data(), facet_of.size(), 1}, sides.rows, "a side has no facet");
  for (Index side = 0; side < places.size(); ++side) {
    const Index* pair = sides[facet_of[side]];
    places[side] = {side / facet_count(), side % facet_count(), pair[pair[0] == side], open_number[facet_of[side]]};
  }
  match_moments();
  parallel_for(cells(), grain_for(64), [&](Size first, Size last) {
    for (Size cell = first; cell < last; ++cell) is_mirrored[cell] = centres.map_at({cell, 0}).determinant < 0;
  });
}

void FacetGraph::match_moments() {
  const auto node_at = [&](Index side, int moment) {
    return nodes[cell_of(side)][reference.facet_nodes[local_of(side)][moment]];
  };
  matches = Matrix<Index>(facet_of.size(), side_moments());
  parallel_for(facet_of.size(), grain_for(8 * side_moments()), [&](Size first, Size last) {
    for (Index side = Index(first); side < last; ++side)
      for (int k = 0; k < side_moments(); ++k) {
        const Index wanted = node_at(sides[facet_of[side]][0], k);
        int moment = 0;
        while (moment < side_moments() && node_at(side, moment) != wanted) ++moment;
        require(moment < side_moments(), "the two sides of a facet have different nodes");
        matches[side][k] = moment;
      }
  });
}

Groups::Groups(View<const Index> keys, int columns) : members(keys.rows * columns) {
  Index largest = -1;
  for (Size row = 0; row < keys.rows; ++row)
    for (int column = 0; column < columns; ++column) {
      require(keys[row][column] >= 0, "a key is negative");
      largest = std::max(largest, keys[row][column]);
    }
  starts.assign(Size(largest) + 2, 0);
  for (Size row = 0; row < keys.rows; ++row)
    for (int column = 0; column < columns; ++column) ++starts[keys[row][column] + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  List<Size> next = starts;
  for (Size row = 0; row < keys.rows; ++row)
    for (int column = 0; column < columns; ++column) members[next[keys[row][column]]++] = Index(row * columns + column);
}

}  // namespace chaosfem
