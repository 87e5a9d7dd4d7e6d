#include "flux/facet_graph.h"

#include <cmath>
#include <numeric>

namespace chaosfem {

FacetGraph::FacetGraph(ReferenceFlux tables, const Rule& centres, const double* conductivity,
                       View<const Index> cell_nodes, View<const Index> facet_sides, View<const Index> open_facets,
                       ConstBlock open_resistances)
    : reference(std::move(tables)),
      nodes(cell_nodes),
      sides(facet_sides),
      facet_of(cells() * facet_count(), -1),
      places(facet_of.size()),
      resistances(open_resistances) {
  const int dim = centres.cells().dim();
  require(centres.points() == 1 && centres.cells().size() == cells() && sides.columns == 2, "the mesh does not fit");
  require(reference.hats.columns == node_count() && reference.products.rows == dim * dim &&
              reference.products.columns == cell_moments() * (cell_moments() + node_count()),
          "the reference cell does not fit");
  require(resistances.rows == open_facets.rows && resistances.columns == side_moments() * side_moments(),
          "each open facet needs a resistance");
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
  find_energies(centres, conductivity);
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

// By Piola's transform, a cell's energy matrix is Σ_rs (Jᵀ J)[r][s] products[r][s] / (|det J| conductivity). J is taken
// at the centre. The energies only steer the search for a good flux, so they need not be exact.
void FacetGraph::find_energies(const Rule& centres, const double* conductivity) {
  const int dim = centres.cells().dim();
  const Size entries = reference.products.columns;
  energies = Matrix<double>(cells() * cell_moments(), cell_moments() + node_count());
  uniform_costs = Buffer<double>(facet_of.size());
  is_mirrored = Buffer<char>(cells());
  parallel_for(cells(), grain_for(entries * dim), [&](Size first, Size last) {
    for (Size cell = first; cell < last; ++cell) {
      const Cells::Map map = centres.map_at({cell, 0});
      is_mirrored[cell] = map.determinant < 0;
      double* matrix = energies[cell * cell_moments()];
      std::fill_n(matrix, entries, 0.0);
      for (int r = 0; r < dim; ++r)
        for (int s = 0; s < dim; ++s) {
          double metric = 0;
          for (int a = 0; a < dim; ++a) metric += map.jacobian[a][r] * map.jacobian[a][s];
          const double factor = metric / std::abs(map.determinant) / conductivity[cell];
          const double* products = reference.products[r * dim + s];
          for (Size k = 0; k < entries; ++k) matrix[k] += factor * products[k];
        }

      for (int local = 0; local < facet_count(); ++local) {
        const Index side = Index(cell * facet_count() + local);
        double cost = 0;
        for (int i = 0; i < side_moments(); ++i)
          for (int j = 0; j < side_moments(); ++j)
            cost += uniform(side)[i] * energy(side, i, local * side_moments() + j) * uniform(side)[j];
        uniform_costs[side] = cost;
      }
    }
  });
}

double FacetGraph::facet_resistance(Index side) const {
  const double* matrix = resistance(side);
  const double* flow = uniform(sides[facet_of[side]][0]);
  double cost = 0;
  for (int i = 0; i < side_moments(); ++i)
    for (int j = 0; j < side_moments(); ++j) cost += flow[i] * matrix[i * side_moments() + j] * flow[j];
  return cost;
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

void Correction::add_uniform(Index side, double factor, const Strip& flow) {
  const double* shares = graph.uniform(side);
  Strip* own = of_side(side);
  for (int k = 0; k < graph.side_moments(); ++k) own[k].add(factor * shares[k], flow);
  if (!graph.resistance(side)) return;
  Strip* excess = excess_at(side);
  for (int k = 0; k < graph.side_moments(); ++k) excess[k].add(factor * shares[graph.matches[side][k]], flow);
}

}  // namespace chaosfem
