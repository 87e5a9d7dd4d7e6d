// The energy that steers the equilibration of a flux. facet_graph.h defines the terms.
//
// The *energy* of a flux is ∫ |σ|² / conductivity, plus the costs of the open facets. In a cell with the moments m and
// the sources s, the part that depends on m is m . A m + 2 m . B s. The cell's energy matrix is [A B].
//
// Chaos modes share one conductivity, so a *weight* that comes from the energy is a number. Draws each have their own,
// so it is a strip. Their energy matrices are never stored: each is a sum of *terms*, a matrix that all draws share
// times the draw's resistivity in the cell. There is one term, or one for each axis with a random factor of its own.
#pragma once

#include <type_traits>

#include "flux/facet_graph.h"

namespace chaosfem {

struct EnergyTerm {
  // `centres` has one point in each cell, and `conductivity` is (cells).
  EnergyTerm(const FacetGraph& graph, const Rule& centres, const double* conductivity);

  Matrix<double> energies;        // (sides * moments of a facet, moments + nodes of a cell): [A B] of each cell
  Matrix<double> uniform_images;  // (sides, moments of a cell): A times a uniform flow of one through the side
  Buffer<double> uniform_costs;   // (sides): the energy of that flow
};

template <class Weight>
class Costs {
 public:
  static constexpr bool is_shared = std::is_same_v<Weight, double>;

  // `resistances` is (open facets, moments * moments), in the order of the first side's moments. `resistivities` is
  // (cells, terms). Shared costs have one term, and no resistivities. The arrays must outlive the costs.
  Costs(const FacetGraph& of, const std::vector<EnergyTerm>& terms, const Weight* resistances,
        const Weight* resistivities = nullptr)
      : graph(of),
        terms_(terms.data()),
        count_(Size(terms.size())),
        resistances_(resistances),
        resistivities_(resistivities) {}

  // Calls use(term, the value times the term's resistivity in the cell) for each term.
  template <class Value, class Use>
  void for_terms(Size cell, const Value& value, Use use) const {
    if constexpr (is_shared) {
      use(*terms_, value);
    } else {
      for (Size term = 0; term < count_; ++term) use(terms_[term], resistivities_[cell * count_ + term] * value);
    }
  }
  // Something that is linear in a cell's energy matrix, from its value of_term(term) for each term.
  template <class OfTerm>
  auto in_cell(Size cell, OfTerm of_term) const {
    if constexpr (is_shared) {
      return of_term(*terms_);
    } else {
      const Weight* resistivity = resistivities_ + cell * count_;
      Weight sum = resistivity[0] * of_term(terms_[0]);
      for (Size term = 1; term < count_; ++term) sum.add(of_term(terms_[term]), resistivity[term]);
      return sum;
    }
  }

  // The first term's rows of one side.
  [[gnu::always_inline]] void prefetch_energies(Index side) const {
    const Matrix<double>& energies = terms_->energies;
    prefetch(energies[Size(side) * graph.side_moments()], graph.side_moments() * int(energies.columns));
    if constexpr (!is_shared) prefetch(resistivities_ + graph.cell_of(side) * count_, 1);
  }
  [[gnu::always_inline]] void prefetch_images(Index side) const {
    prefetch(terms_->uniform_images[side], graph.cell_moments());
    if constexpr (!is_shared) prefetch(resistivities_ + graph.cell_of(side) * count_, 1);
  }

  // Only for a side of an open facet.
  const Weight* resistance(Index side) const {
    return resistances_ + Size(graph.places[side].open_number) * graph.side_moments() * graph.side_moments();
  }
  // The cost of a uniform flow of one: within the side's cell, and through its facet if that is open.
  Weight cell_resistance(Index side) const {
    return in_cell(graph.cell_of(side), [&](const EnergyTerm& term) { return term.uniform_costs[side]; });
  }
  Weight facet_resistance(Index side) const {
    const int size = graph.side_moments();
    const Weight* matrix = resistance(side);
    const double* flow = graph.uniform(graph.sides[graph.facet_of[side]][0]);
    Weight cost = 0;
    for (int i = 0; i < size; ++i)
      for (int j = 0; j < size; ++j) cost += flow[i] * matrix[i * size + j] * flow[j];
    return cost;
  }

  const FacetGraph& graph;

 private:
  const EnergyTerm* terms_;
  Size count_;
  const Weight *resistances_, *resistivities_;
};

}  // namespace chaosfem
