// The steps of PatchBalancing, in cpp/flux/balancing.h.
#pragma once

#include "facet_costs.h"

namespace chaosfem::kernels {
namespace {

// A patch without an open facet has a singular matrix. A pivot below this share of its diagonal entry counts as zero.
constexpr double singular_share = 1e-11;

constexpr Size packed(Size row, Size column = 0) { return row * (row + 1) / 2 + column; }

CHAOSFEM_INLINE double inverse_pivot(double pivot, double diagonal) {
  return pivot > singular_share * diagonal ? 1 / pivot : 0;
}
CHAOSFEM_INLINE Draws inverse_pivot(const Draws& pivot, const Draws& diagonal) {
  return by_parts([&](int k) { return pivot.part[k] > singular_share * diagonal.part[k] ? 1 / pivot.part[k] : Vec{}; });
}

// Assembles and factorises the graph Laplacian of a patch. A zero pivot gets the inverse zero, which fixes one p.
template <class Costs, class Weight>
CHAOSFEM_INLINE void factorise_patch(const Costs& costs, const PatchArrays& patches, Size vertex, Weight* conductances,
                                     Weight* matrix) {
  const Size size = patches.first_corners[vertex + 1] - patches.first_corners[vertex];
  for (Size k = 0; k < packed(size); ++k) assign(matrix[k], costs.all(0));
  for (Size k = patches.first_links[vertex]; k < patches.first_links[vertex + 1]; ++k) {
    const auto [side, from, to] = patches.links[k];
    Weight resistance = costs.cell_resistance(side);
    if (to < 0) resistance += costs.facet_resistance(side);
    if (to >= 0) resistance += costs.cell_resistance(costs.places[side].other);
    const Weight conductance = costs.all(1) / resistance;
    assign(*conductances++, conductance);
    matrix[packed(from, from)] += conductance;
    if (to < 0) continue;
    matrix[packed(to, to)] += conductance;
    matrix[from > to ? packed(from, to) : packed(to, from)] -= conductance;
  }
  for (Size i = 0; i < size; ++i) {
    Weight* row = matrix + packed(i);
    // The row first holds L D, and is then divided by D.
    for (Size j = 0; j < i; ++j)
      for (Size k = 0; k < j; ++k) row[j] -= row[k] * matrix[packed(j, k)];
    Weight pivot = costs.all(0) + row[i];
    for (Size j = 0; j < i; ++j) {
      const Weight entry = row[j] * matrix[packed(j, j)];
      pivot -= entry * row[j];
      assign(row[j], entry);
    }
    assign(row[i], inverse_pivot(pivot, row[i]));
  }
}

// r_K, for the cell and the vertex of a corner.
template <class Costs>
CHAOSFEM_INLINE Draws imbalance_at(const Costs& costs, Index corner) {
  const Size cell = corner / costs.vertices;
  const double* hat = costs.hats + corner % costs.vertices * costs.nodes();
  Draws sum = all_draws(0);
  for (int node = 0; node < costs.nodes(); ++node) sum += hat[node] * costs.sources[cell * costs.nodes() + node];
  for (int k = 0; k < costs.per_cell(); ++k)
    sum += hat[costs.facet_nodes[k]] * costs.moments[cell * costs.per_cell() + k];
  return sum;
}

template <class Costs>
Bytes balance_patches(const Costs costs, const PatchArrays patches, Size first, Size last, Scratch scratch) {
  using Weight = typename Costs::Weight;
  Size most_cells = 0, most_links = 0;
  for (Size vertex = first; vertex < last; ++vertex) {
    const Size cells = patches.first_corners[vertex + 1] - patches.first_corners[vertex];
    const Size links = patches.first_links[vertex + 1] - patches.first_links[vertex];
    if (cells > most_cells) most_cells = cells;
    if (links > most_links) most_links = links;
  }
  Arena arena(scratch);
  Draws* const potentials = take_rows(arena, most_cells);
  Weight* conductances = reinterpret_cast<Weight*>(take_rows(arena, Costs::is_shared ? 0 : most_links));
  Weight* matrix = reinterpret_cast<Weight*>(take_rows(arena, Costs::is_shared ? 0 : packed(most_cells)));
  if (!arena.fits()) return arena.taken();

  for (Size vertex = first; vertex < last; ++vertex) {
    const Index* const corners = patches.corners + patches.first_corners[vertex];
    const Size size = patches.first_corners[vertex + 1] - patches.first_corners[vertex];
    for (Size k = patches.first_corners[vertex + 1]; vertex + 1 < last && k < patches.first_corners[vertex + 2]; ++k) {
      const Size cell = patches.corners[k] / costs.vertices;
      prefetch_all(costs.sources + cell * costs.nodes(), costs.nodes());
      prefetch_all(costs.moments + cell * costs.per_cell(), costs.per_cell());
      prefetch_all(costs.work + cell * costs.facet_count, costs.facet_count);
    }
    if constexpr (Costs::is_shared) {
      conductances = patches.conductances + patches.first_links[vertex];
      matrix = patches.factors + patches.first_factors[vertex];
    } else {
      factorise_patch(costs, patches, vertex, conductances, matrix);
    }
    for (Size i = 0; i < size; ++i) {
      Draws value = imbalance_at(costs, corners[i]);
      for (Size j = 0; j < i; ++j) value -= matrix[packed(i, j)] * potentials[j];
      potentials[i].set(value);
    }
    for (Size i = size - 1; i >= 0; --i) {
      Draws value = matrix[packed(i, i)] * potentials[i];
      for (Size j = i + 1; j < size; ++j) value -= matrix[packed(j, i)] * potentials[j];
      potentials[i].set(value);
    }
    const Weight* conductance = conductances;
    for (Size k = patches.first_links[vertex]; k < patches.first_links[vertex + 1]; ++k, ++conductance) {
      const auto [side, from, to] = patches.links[k];
      if (to < 0) {
        costs.work[side] -= *conductance * potentials[from];
        continue;
      }
      const Draws flow = *conductance * (potentials[from] - potentials[to]);
      costs.work[side] -= flow;
      costs.work[costs.places[side].other] += flow;
    }
  }
  return 0;
}

}  // namespace
}  // namespace chaosfem::kernels
