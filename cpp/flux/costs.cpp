#include "flux/costs.h"

#include <cmath>

#include "base/dispatch.h"

namespace chaosfem {
namespace {

// A kernel takes so many items between two polls. More share the threads less evenly, and fewer prefetch less well.
constexpr Size items_per_call = 512;

}  // namespace

// By Piola's transform, a cell's energy matrix is Σ_rs (Jᵀ J)[r][s] products[r][s] / (|det J| conductivity). J is taken
// at the centre. The energies only steer the search for a good flux, so they need not be exact.
EnergyTerm::EnergyTerm(const FacetGraph& graph, const Rule& centres, const double* conductivity)
    : energies(graph.cells() * graph.cell_moments(), graph.cell_moments() + graph.node_count()),
      uniform_images(graph.places.size(), graph.cell_moments()),
      uniform_costs(graph.places.size()) {
  require(centres.points() == 1 && centres.cells().size() == graph.cells(), "the mesh does not fit");
  const int dim = centres.cells().dim();
  const int size = graph.side_moments();
  const Size entries = graph.reference.products.columns;
  parallel_for(graph.cells(), grain_for(entries * dim), [&](Size first, Size last) {
    for (Size cell = first; cell < last; ++cell) {
      const Cells::Map map = centres.map_at({cell, 0});
      double* matrix = energies[cell * graph.cell_moments()];
      std::fill_n(matrix, entries, 0.0);
      for (int r = 0; r < dim; ++r)
        for (int s = 0; s < dim; ++s) {
          double metric = 0;
          for (int a = 0; a < dim; ++a) metric += map.jacobian[a][r] * map.jacobian[a][s];
          const double factor = metric / std::abs(map.determinant) / conductivity[cell];
          const double* products = graph.reference.products[r * dim + s];
          for (Size k = 0; k < entries; ++k) matrix[k] += factor * products[k];
        }

      for (int local = 0; local < graph.facet_count(); ++local) {
        const Size side = cell * graph.facet_count() + local;
        const double* flow = graph.reference.uniform[local];
        for (int column = 0; column < graph.cell_moments(); ++column) {
          double sum = 0;
          for (int k = 0; k < size; ++k) sum += flow[k] * energies[side * size + k][column];
          uniform_images[side][column] = sum;
        }
        double cost = 0;
        for (int i = 0; i < size; ++i)
          for (int j = 0; j < size; ++j) cost += flow[i] * energies[side * size + i][local * size + j] * flow[j];
        uniform_costs[side] = cost;
      }
    }
  });
}

template <class Weight>
Costs<Weight>::Costs(const FacetGraph& of, const std::vector<EnergyTerm>& terms, const Weight* resistances,
                     const Weight* resistivities)
    : graph(of), resistivities_(resistivities), facet_resistances_(graph.open_count, Weight(0)) {
  for (const EnergyTerm& term : terms)
    terms_.push_back({term.energies[0], term.uniform_images[0], term.uniform_costs.data()});
  const int size = graph.side_moments();
  for (Size facet = 0; facet < graph.sides.rows; ++facet) {
    const Index side = graph.sides[facet][0];
    if (!graph.is_open(side)) continue;
    const Size number = graph.places[side].open_number;
    const double* flow = graph.uniform(side);
    for (int i = 0; i < size; ++i)
      for (int j = 0; j < size; ++j)
        facet_resistances_[number] += flow[i] * resistances[(number * size + i) * size + j] * flow[j];
  }
  arrays_ = {graph.facet_count(),
             size,
             graph.node_count(),
             graph.vertices(),
             graph.places.data(),
             graph.matches[0],
             graph.reference.facet_nodes[0],
             graph.reference.uniform[0],
             graph.reference.hats[0],
             int(terms_.size()),
             terms_.data(),
             reinterpret_cast<const double*>(resistances),
             doubles_of(facet_resistances_),
             is_shared ? nullptr : reinterpret_cast<const double*>(resistivities)};
}

template <class Weight>
void Costs<Weight>::run(kernels::FluxTask task, kernels::FluxTask::Step step, Size count) const {
  task.step = step;
  task.costs = arrays_;
  Workspace workspace;
  for (Size first = 0; first < count; first += items_per_call) {
    poll_interrupt();
    const Size last = std::min(count, first + items_per_call);
    workspace.run([&](kernels::Scratch scratch) { return kernel().flux_step(task, first, last, scratch); });
  }
}

template <class Weight>
void Costs<Weight>::run_in_parallel(kernels::FluxTask task, kernels::FluxTask::Step step, Size count) const {
  task.step = step;
  task.costs = arrays_;
  parallel_for(count, items_per_call, [&](Size first, Size last) { kernel().flux_step(task, first, last, {}); });
}

template class Costs<double>;
template class Costs<Strip>;

}  // namespace chaosfem
