// Step 4 of equilibration.h: Gauss-Seidel sweeps that lower the energy of a correction, and keep it balanced.
//
// Two kinds of move change no cell's balance. A *shift* changes the moments of one facet, and keeps their sum. A
// *circuit* is a uniform flow around a ridge, which is an edge in space and a vertex in the plane. Together they span
// the divergence-free fluxes, up to those inside single cells.
//
// Each move in turn minimises the energy. If the columns of Z span the move, E is the matrix of the energy, and the
// *slope* g is half the energy's gradient, then the moments change by -Z (Zᵀ E Z)⁻¹ Zᵀ g.
#pragma once

#include "flux/costs.h"

namespace chaosfem {

struct Moves {
  // `ridge_numbers` (cells, ridges of a cell) holds the number of each ridge in the mesh.
  Moves(const FacetGraph& graph, View<const Index> ridge_numbers);
  Size circuits() const { return Size(first_passages.size()) - 1; }

  List<kernels::Shift> shifts;
  List<kernels::Passage> passages;  // of all circuits, one after the other
  List<Size> first_passages;        // (circuits + 1): where each begins in `passages`

 private:
  void add_circuit(const FacetGraph& graph, const Index* members, const Index* end);
};

template <class Weight>
class Relaxation {
 public:
  Relaxation(const Moves& moves, const Costs<Weight>& costs);
  void apply(Correction& correction, int sweeps) const;

 private:
  kernels::FluxTask task(kernels::CorrectionArrays correction) const;

  const Moves& moves_;
  const Costs<Weight>& costs_;
  Buffer<Weight> shift_inverses_;  // (shifts, (moments - 1)²): (Zᵀ E Z)⁻¹
  Buffer<Weight> inverse_costs_;   // (circuits): the same, which is one over the energy of a unit flow
};

}  // namespace chaosfem
