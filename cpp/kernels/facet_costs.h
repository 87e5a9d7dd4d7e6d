// What the steps of facets.h share: the sizes of an element, the energy, and the correction.
#pragma once

#include "facets.h"
#include "lane_vector.h"

namespace chaosfem::kernels {
namespace {

// The two kinds of weight.
struct SharedWeights {
  using Weight = double;
  static constexpr bool is_shared = true;
  static CHAOSFEM_INLINE double all(double value) { return value; }
};
struct OwnWeights {
  using Weight = Draws;
  static constexpr bool is_shared = false;
  static CHAOSFEM_INLINE Draws all(double value) { return all_draws(value); }
};

CHAOSFEM_INLINE void assign(double& to, double value) { to = value; }
CHAOSFEM_INLINE void assign(Draws& to, const Draws& value) { to.set(value); }

// The steps go from cell to cell in an order that the processor cannot foresee, so they tell it what comes next.
template <class T>
CHAOSFEM_INLINE void prefetch_all(const T* values, int count) {
  constexpr int line = 64;
  for (int byte = 0; byte < count * int(sizeof(T)); byte += line)
    __builtin_prefetch(reinterpret_cast<const char*>(values) + byte);
  // Without this, GCC drops the calls of a lambda that does nothing else.
  asm volatile("");
}

// Sizes that are not zero are known to the compiler, which then unrolls the loops over a cell.
template <class Weights, int Facets = 0, int SideMoments = 0, int Nodes = 0>
struct FacetCosts : Weights, CostArrays {
  using Weight = typename Weights::Weight;

  explicit FacetCosts(const FluxTask& task)
      : CostArrays(task.costs),
        moments(rows_of(task.correction.moments)),
        sources(rows_of(task.correction.sources)),
        excesses(rows_of(task.correction.excesses)),
        work(rows_of(task.correction.work)) {}

  CHAOSFEM_INLINE int per_side() const { return Facets ? SideMoments : side_moments; }
  CHAOSFEM_INLINE int per_cell() const { return (Facets ? Facets : facet_count) * per_side(); }
  CHAOSFEM_INLINE int nodes() const { return Facets ? Nodes : node_count; }

  CHAOSFEM_INLINE Size cell_of(Size side) const { return Facets ? side / (Facets + !Facets) : places[side].cell; }
  CHAOSFEM_INLINE const Index* matches_of(Size side) const { return matches + side * per_side(); }
  CHAOSFEM_INLINE const double* uniform_of(Size side) const { return uniform + places[side].local * per_side(); }
  // A row of a cell's energy matrix, by its number among the moments of the whole mesh.
  CHAOSFEM_INLINE const double* energy(const TermArrays& term, Size row) const {
    return term.energies + row * (per_cell() + nodes());
  }
  CHAOSFEM_INLINE const double* image(const TermArrays& term, Size side) const {
    return term.uniform_images + side * per_cell();
  }

  // Calls use(term, the value times the term's resistivity in the cell) for each term.
  template <class Use>
  CHAOSFEM_INLINE void for_terms(Size cell, const Draws& value, Use use) const {
    if constexpr (Weights::is_shared) {
      use(*terms, value);
    } else {
      for (int term = 0; term < term_count; ++term)
        use(terms[term], rows_of(resistivities)[cell * term_count + term] * value);
    }
  }
  // Something that is linear in a cell's energy matrix, from its value of_term(term) for each term.
  template <class OfTerm>
  CHAOSFEM_INLINE auto in_cell(Size cell, OfTerm of_term) const {
    if constexpr (Weights::is_shared) {
      return of_term(*terms);
    } else {
      const Draws* resistivity = rows_of(resistivities) + cell * term_count;
      Draws sum = of_term(terms[0]) * resistivity[0];
      for (int term = 1; term < term_count; ++term) sum += of_term(terms[term]) * resistivity[term];
      return sum;
    }
  }
  CHAOSFEM_INLINE Weight cell_resistance(Size side) const {
    return in_cell(cell_of(side), [&](const TermArrays& term) { return term.uniform_costs[side]; });
  }

  // These three are only for a side of an open facet.
  CHAOSFEM_INLINE const Weight* resistance(Size side) const {
    return reinterpret_cast<const Weight*>(resistances) + Size(places[side].open_number) * per_side() * per_side();
  }
  CHAOSFEM_INLINE const Weight& facet_resistance(Size side) const {
    return reinterpret_cast<const Weight*>(facet_resistances)[places[side].open_number];
  }
  CHAOSFEM_INLINE Draws* excess_at(Size side) const { return excesses + Size(places[side].open_number) * per_side(); }

  // Adds a flow, spread uniformly, to a side.
  CHAOSFEM_INLINE void add_uniform(Size side, const Draws& flow) const {
    const double* shares = uniform_of(side);
    for (int k = 0; k < per_side(); ++k) moments[side * per_side() + k] += shares[k] * flow;
    if (places[side].open_number < 0) return;
    for (int k = 0; k < per_side(); ++k) excess_at(side)[k] += shares[matches_of(side)[k]] * flow;
  }

  Draws *moments, *sources, *excesses, *work;
};

}  // namespace
}  // namespace chaosfem::kernels
