// Step 4 of equilibration.h: Gauss-Seidel sweeps that lower the energy of a correction, and keep it balanced.
//
// Two kinds of move change no cell's balance. A *shift* changes the moments of one facet, and keeps their sum. A
// *circuit* is a uniform flow around a ridge, which is an edge in space and a vertex in the plane. Together they span
// the divergence-free fluxes, up to those inside single cells.
//
// Each move in turn minimises the energy. If the columns of Z span the move, E is the matrix of the energy, and the
// *slope* g is half the energy's gradient, then the moments change by -Z (Zᵀ E Z)⁻¹ Zᵀ g.
#pragma once

#include "flux/facet_graph.h"

namespace chaosfem {

class Relaxation {
 public:
  // `ridge_numbers` (cells, ridges of a cell) holds the number of each ridge in the mesh.
  Relaxation(const FacetGraph& graph, View<const Index> ridge_numbers);
  void apply(Correction& correction, int sweeps) const;

 private:
  // A move within a facet. It adds to `side` and takes from `other`. Without another side, it adds to the excess.
  struct Shift {
    Index side, other;
  };
  // The sides by which a circuit enters and leaves one cell.
  struct Passage {
    Index entry, exit;
  };
  class Sweep;

  void add_shifts();
  void invert_shift(Size number);
  void add_circuit(const Index* members, const Index* end);
  double cost_of(Passage passage) const;
  bool is_exterior(Index side) const { return graph_.other_side(side) < 0; }

  const FacetGraph& graph_;
  List<Shift> shifts_;
  Matrix<double> shift_inverses_;  // (shifts, moments * moments): Z (Zᵀ E Z)⁻¹ Zᵀ
  Matrix<double> uniform_images_;  // (sides, moments of a cell): the energy matrix times a uniform flow
  List<Passage> passages_;         // of all circuits, one after the other
  List<Size> first_passages_;      // (circuits + 1): where each begins in passages_
  List<double> circuit_costs_;     // (circuits): Zᵀ E Z, the energy of a unit flow
};

}  // namespace chaosfem
