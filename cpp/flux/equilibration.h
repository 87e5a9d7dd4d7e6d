// Equilibrates a flux, for the bound of Prager and Synge. facet_graph.h defines the terms.
//
// The given flux σ is a Raviart-Thomas function in each cell. It balances its loads only against the finite element
// functions. A correction δ of small energy is added, such that -div (σ + δ) balances the source in every cell, and the
// moments of every closed facet add up to its load:
//
//   1. The sides of each facet share its mismatch, in proportion to their conductances.
//   2. The patch around each vertex balances its part of the sources (PatchBalancing).
//   3. What the linear solver left is drained along a tree (TreeBalancing).
//   4. Gauss-Seidel sweeps lower the energy of δ, and keep the balance (Relaxation).
//
// Each step is the same linear map for all modes, so each thread takes a strip of them. The draws of a batch take
// the same steps, each with the weights of its own conductivity.
#pragma once

#include "flux/balancing.h"
#include "flux/relaxation.h"

namespace chaosfem {

// What the steps need of a mesh and of its open facets. Any number of threads may share it.
struct FluxMesh {
  // `ridge_numbers` is (cells, ridges of a cell).
  FluxMesh(FacetGraph of, View<const Index> ridge_numbers)
      : graph(std::move(of)), patches(graph), moves(graph, ridge_numbers) {}

  FacetGraph graph;
  Patches patches;
  Moves moves;
  std::vector<EnergyTerm> terms;
};

template <class Weight>
class Equilibration {
 public:
  // `resistances` and `resistivities` are as for Costs, and `leakances` is (cells). The mesh and the first two must
  // outlive the equilibration, and for draws the third too.
  Equilibration(const FluxMesh& mesh, const Weight* resistances, const Weight* resistivities, const Weight* leakances);
  Equilibration(const Equilibration&) = delete;

  // `coefficients` is a block with the rows (cell, function). A cell's first functions hold the moments of σ, to which
  // those of δ are added. The next hold the sources that σ fails to balance. Any others are left alone.
  //
  // `loaded` (loaded facets, 1) lists the facets with a load. `loads` is a block with the rows (loaded facet, moment of
  // its first side), and holds what the moments of that facet's sides are to add up to.
  void apply(Block coefficients, View<const Index> loaded, ConstBlock loads, int sweeps) const;

 private:
  struct Modes;

  void start(const Modes& modes, const Buffer<Index>& load_of, ConstBlock loads, Correction& correction) const;
  void share_mismatch(Index facet, Strip* mismatch, Correction& correction) const;

  const FacetGraph& graph_;
  Costs<Weight> costs_;
  PatchBalancing<Weight> patches_;
  TreeBalancing<Weight> tree_;
  Relaxation<Weight> relaxation_;
};

}  // namespace chaosfem
