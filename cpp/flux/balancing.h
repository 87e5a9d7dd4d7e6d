// Steps 2 and 3 of equilibration.h: uniform flows through the facets that balance a correction δ in every cell.
#pragma once

#include "flux/facet_graph.h"

namespace chaosfem {

// Braess and Schöberl's construction, at lowest order. For a vertex with the hat function psi, each cell K of its
// *patch* has the imbalance
//
//   r_K = ∫_K psi source + ∫_∂K psi δ . n.
//
// These sum to zero on a patch without open facets, since the flux balances its loads against psi. The patch solves
//
//   Σ_K' c_KK' (p_K - p_K') = r_K
//
// over the facets at the vertex, with p = 0 outside an open facet. The conductance c is one over the energy of a unit
// flow through the facet. Adding the outflows -c_KK' (p_K - p_K') to δ cancels r_K. The hats sum to one, so all
// patches together balance every cell.
class PatchBalancing {
 public:
  explicit PatchBalancing(const FacetGraph& graph);
  void apply(Correction& correction) const;

 private:
  // A side of one of a patch's cells, and the cell beyond it. Cells count within the patch; -1 is the outside.
  struct Link {
    Index side, from, to;
    double conductance;
  };
  void find_links(Size vertex);
  void factorise(Size vertex);
  Strip imbalance(const Correction& correction, Index corner) const;

  const FacetGraph& graph_;
  Groups corners_;            // by vertex, as cell * vertices + local vertex
  List<Link> links_;          // of all patches, one after the other
  List<Size> first_links_;    // (vertices + 1): where each patch begins in links_
  List<double> factors_;      // L D L^T of each patch, packed by rows, with 1 / D on the diagonal
  List<Size> first_factors_;  // (vertices + 1): the same in factors_
};

// The patches leave the linear solver's error. Each cell passes its imbalance on along its path of least resistance,
// the farthest cell first. These paths form a tree, which ends at the open facets and in the cells with leakage. Such a
// cell stays unbalanced, and the caller adds its imbalance to the leakage.
class TreeBalancing {
 public:
  // `leakances` (cells) holds the conductance from each cell to the outside, which is zero for most.
  TreeBalancing(const FacetGraph& graph, const double* leakances);
  void apply(Correction& correction) const;

 private:
  const FacetGraph& graph_;
  List<Index> outlets_;  // the side by which each cell drains, those nearest to the outside first
};

}  // namespace chaosfem
