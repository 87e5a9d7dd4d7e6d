// The graph of a mesh's cells and facets, and a Raviart-Thomas flux σ on it, for equilibration.h.
//
// A *side* is a facet as one of its cells sees it, numbered cell * facets per cell + local facet. The flux through a
// side is held as its *moments*: ∫ σ . n phi_k, with n outward, for the Lagrange functions phi_k of the facet.
// Their sum is the side's whole flow. A cell's *sources* are -∫ div σ phi_k, for the Lagrange functions of the cell.
// The cell is *balanced* if the sum of its sources and of its sides' moments is zero.
//
// A facet is *closed* if the moments of its sides must add up to given values, which are zero unless it has a load.
// It is *open* if they may differ from those by an excess e, at the cost e . resistance e. A Dirichlet facet is open
// without resistance, and a Robin facet with the inverse of its mass matrix.
#pragma once

#include <vector>

#include "fem/rule.h"
#include "flux/strip.h"
#include "kernels/facets.h"

namespace chaosfem {

// The tables of the Raviart-Thomas element on the reference cell.
struct ReferenceFlux {
  Matrix<Index> facet_nodes;  // (facets, moments of a facet): the Lagrange node of each moment
  Matrix<double> uniform;     // (facets, moments of a facet): the moments of a uniform flow of one
  Matrix<double> hats;        // (vertices, nodes): the linear shape functions at the Lagrange nodes
  // (dim * dim, moments * (moments + nodes)): ∫ f_i[r] f_j[s] for the components r and s of the basis functions.
  // Here i runs over the functions of a cell's moments, and j over those and then the functions of its sources.
  Matrix<double> products;
  // (ridges, 4): two vertices, and the facets by which a right-handed flow around them enters and leaves the cell.
  // A ridge is an edge in space. In the plane it is a vertex, which is given twice.
  Matrix<Index> ridges;
};

struct FacetGraph {
  using Place = kernels::SidePlace;

  // `centres` has one point in each cell. `cell_nodes` is (cells, nodes). `facet_sides` is (facets, 2), with -1 beyond
  // the boundary. `open_facets` is (open facets, 1).
  FacetGraph(ReferenceFlux tables, const Rule& centres, View<const Index> cell_nodes, View<const Index> facet_sides,
             View<const Index> open_facets);

  Size cells() const { return nodes.rows; }
  int vertices() const { return int(reference.hats.rows); }
  int node_count() const { return int(nodes.columns); }
  int facet_count() const { return int(reference.uniform.rows); }
  int side_moments() const { return int(reference.uniform.columns); }
  int cell_moments() const { return facet_count() * side_moments(); }

  Index cell_of(Index side) const { return places[side].cell; }
  int local_of(Index side) const { return places[side].local; }
  Index other_side(Index side) const { return places[side].other; }
  bool is_open(Index side) const { return places[side].open_number >= 0; }
  const double* uniform(Index side) const { return reference.uniform[local_of(side)]; }

  ReferenceFlux reference;
  Matrix<Index> nodes;     // (cells, nodes), with the vertices first
  Matrix<Index> sides;     // (facets, 2)
  Buffer<Index> facet_of;  // (sides)
  Matrix<Index> matches;   // (sides, moments of a facet): this side's moment at the node of the first side's k-th
  Buffer<Place> places;    // (sides)
  Size open_count;
  Buffer<char> is_mirrored;  // (cells): whether det J < 0

 private:
  void match_moments();
};

// Items grouped by a key: those of key k are members[starts[k]] up to members[starts[k + 1]].
struct Groups {
  // The items are the positions in `keys`, row after row. Only the first `columns` of a row count.
  Groups(View<const Index> keys, int columns);

  Size size() const { return Size(starts.size()) - 1; }
  List<Size> starts;
  List<Index> members;
};

// Strips or numbers, as the kernels take them. Those write only to arrays that are still being made.
template <class Weight>
double* doubles_of(const Buffer<Weight>& weights) {
  return reinterpret_cast<double*>(const_cast<Weight*>(weights.data()));
}

// What is added to a flux to equilibrate it, for one strip of modes. Its arrays are not initialised.
struct Correction {
  explicit Correction(const FacetGraph& of)
      : graph(of),
        moments(of.cells() * of.cell_moments()),
        sources(of.cells() * of.node_count()),
        excesses(of.open_count * of.side_moments()),
        work(moments.size()) {}

  Strip* of_side(Index side) { return &moments[Size(side) * graph.side_moments()]; }
  // Only for a side of an open facet. The excess is in the order of the facet's first side.
  Strip* excess_at(Index side) { return &excesses[Size(graph.places[side].open_number) * graph.side_moments()]; }
  // Adds factor * flow, spread uniformly, to a side.
  void add_uniform(Index side, double factor, const Strip& flow);
  kernels::CorrectionArrays arrays() {
    return {doubles_of(moments), doubles_of(sources), doubles_of(excesses), doubles_of(work)};
  }

  const FacetGraph& graph;
  Buffer<Strip> moments;   // (sides, moments of a facet)
  Buffer<Strip> sources;   // (cells, nodes): the moments of the source that the flux does not yet balance
  Buffer<Strip> excesses;  // (open facets, moments of a facet)
  Buffer<Strip> work;      // room for each stage, as large as `moments`
};

inline void Correction::add_uniform(Index side, double factor, const Strip& flow) {
  const double* shares = graph.uniform(side);
  Strip* own = of_side(side);
  for (int k = 0; k < graph.side_moments(); ++k) own[k].add(factor * shares[k], flow);
  if (!graph.is_open(side)) return;
  Strip* excess = excess_at(side);
  for (int k = 0; k < graph.side_moments(); ++k) excess[k].add(factor * shares[graph.matches[side][k]], flow);
}

}  // namespace chaosfem
