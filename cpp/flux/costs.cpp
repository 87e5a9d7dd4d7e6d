#include "flux/costs.h"

#include <cmath>

namespace chaosfem {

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

}  // namespace chaosfem
