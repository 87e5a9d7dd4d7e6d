// From a flux that balances its loads against the finite element functions, to a Raviart-Thomas flux near it that
// balances them in every cell and on every facet.
#pragma once

#include "flux/balancing.h"
#include "flux/relaxation.h"

namespace chaosfem {

class Equilibration {
 public:
  Equilibration(FacetGraph graph, View<const Index> ridge_numbers, const double* leakances);
  Equilibration(const Equilibration&) = delete;

  // `coefficients` has the rows (cell, function). A cell's first functions hold its moments, which are changed. The
  // next hold the moments of the source that the flux fails to balance. Any others are left alone.
  //
  // `loads` has the rows (facet of `loaded`, moment of its first side). It holds what the moments of that facet's
  // sides are to add up to.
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
