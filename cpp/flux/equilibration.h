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
// Each step is the same linear map for all modes, so each thread takes a strip of them.
#pragma once

#include "flux/balancing.h"
#include "flux/relaxation.h"

namespace chaosfem {

class Equilibration {
 public:
  // `ridge_numbers` is (cells, ridges of a cell), and `leakances` is (cells), as the steps take them.
  Equilibration(FacetGraph graph, View<const Index> ridge_numbers, const double* leakances);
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

  FacetGraph graph_;
  PatchBalancing patches_;
  TreeBalancing tree_;
  Relaxation relaxation_;
};

}  // namespace chaosfem
