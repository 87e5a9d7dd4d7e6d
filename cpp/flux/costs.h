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
        const Weight* resistivities);

  // The cost of a uniform flow of one: within the side's cell, and through its facet if that is open.
  Weight cell_resistance(Index side) const {
    if constexpr (is_shared) {
      return terms_[0].uniform_costs[side];
    } else {
      const Weight* resistivity = resistivities_ + graph.cell_of(side) * terms_.size();
      Weight sum;
      for (const kernels::TermArrays& term : terms_) sum.add(term.uniform_costs[side], *resistivity++);
      return sum;
    }
  }
  const Weight& facet_resistance(Index side) const { return facet_resistances_[graph.places[side].open_number]; }

  // Takes a step of kernels/facets.h for `count` items in turn. The task needs neither that nor the costs set.
  void run(kernels::FluxTask task, kernels::FluxTask::Step step, Size count) const;
  // The same on all threads, for a step whose items are independent.
  void run_in_parallel(kernels::FluxTask task, kernels::FluxTask::Step step, Size count) const;

  const FacetGraph& graph;

 private:
  std::vector<kernels::TermArrays> terms_;
  const Weight* resistivities_;
  Buffer<Weight> facet_resistances_;  // (open facets)
  kernels::CostArrays arrays_;
};

}  // namespace chaosfem
