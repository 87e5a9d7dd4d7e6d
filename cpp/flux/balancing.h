// Steps 2 and 3 of equilibration.h: uniform flows through the facets that balance a correction δ in every cell.
#pragma once

#include "flux/costs.h"

namespace chaosfem {

// The cells around each vertex, and the facets between them.
struct Patches {
  explicit Patches(const FacetGraph& graph);
  Size size_of(Size vertex) const { return corners.starts[vertex + 1] - corners.starts[vertex]; }

  Groups corners;                  // by vertex, as cell * vertices + local vertex
  List<kernels::PatchLink> links;  // of all patches, one after the other
  List<Size> first_links;          // (vertices + 1): where each patch begins in `links`
  List<Size> first_factors;        // (vertices + 1): the same among the packed triangles of their matrices

 private:
  void find_links(const FacetGraph& graph, Size vertex);
};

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
template <class Weight>
class PatchBalancing {
 public:
  PatchBalancing(const Patches& patches, const Costs<Weight>& costs);
  void apply(Correction& correction) const;

 private:
  kernels::FluxTask task(kernels::CorrectionArrays correction) const;

  const Patches& patches_;
  const Costs<Weight>& costs_;
  // Shared weights serve many strips, and are kept. Those of draws serve once, and are found patch by patch.
  Buffer<Weight> conductances_;  // (links)
  Buffer<Weight> factors_;       // L D L^T of each patch, packed by rows, with 1 / D on the diagonal
};

// The patches leave the linear solver's error. Each cell passes its imbalance on along its path of least resistance,
// the farthest cell first. These paths form a tree, which ends at the open facets and in the cells with leakage. Such a
// cell stays unbalanced, and the caller adds its imbalance to the leakage.
template <class Weight>
class TreeBalancing {
 public:
  // `leakances` (cells) holds the conductance from each cell to the outside, which is zero for most. For draws, it and
  // the costs must outlive the balancing.
  TreeBalancing(const Costs<Weight>& costs, const Weight* leakances);
  void apply(Correction& correction) const;

 private:
  // One tree, or one for each draw: the side by which each cell drains, those nearest to the outside first.
  std::vector<List<Index>> find_trees() const;

  const FacetGraph& graph_;
  const Costs<Weight>& costs_;
  const Weight* leakances_;
  // A shared tree is kept. Draws need theirs only if more than rounding is left, which a direct solver does not leave.
  List<Index> shared_tree_;
};

}  // namespace chaosfem
