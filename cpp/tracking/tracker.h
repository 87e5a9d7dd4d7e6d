// Particles that follow a Raviart-Thomas flux from cell to cell, at dx/dt = flux / porosity. Each belongs to a *draw*,
// whose flux is a combination of modes. walk.h takes one particle through the mesh.
//
// In the *patch* of cells around a well, the flux gains rate (s - s_h). Here s is the closed form of well.h, and s_h is
// what the mesh makes of it. That moves the well's sink from whole cells into the bore.
#pragma once

#include "tracking/well_flow.h"

namespace chaosfem::tracking {

// A draw's flux has the coefficients Σ_parts Σ_alpha coefficients[cell, function][alpha] weights[draw][alpha].
struct FluxPart {
  ConstBlock coefficients;  // a block with the rows (cell, function); the functions start with the facets' moments
  ConstBlock weights;       // (draws, padded modes)
};

// What moves the particles of some draws.
struct Flow {
  Size draws() const { return rates.columns; }
  bool is_known(Index cell) const { return places.size() == 0 || places.data[cell] >= 0; }
  double porosity(Index cell, Size draw) const {
    return porosities[porosities.rows > 1 ? cell : 0][porosities.columns > 1 ? draw : 0];
  }

  std::vector<FluxPart> parts;
  ConstBlock porosities;  // (cells or 1, draws or 1)
  ConstBlock rates;       // (wells, draws): what each well lets in
  // (cells, 1): each cell's place in the coefficients. Where it is negative, particles stall. Empty if they have all.
  View<const Index> places;
};

// A point in a cell's reference coordinates.
struct Place {
  Index cell;
  Point point;
};

// A point of a path in x, and the cell in which the path came to it.
struct Waypoint {
  Point x;
  Index cell;
  // If the path goes on into another cell here: the side by which it enters, where in that cell, and when.
  Index side = -1;
  Point beyond{};
  double time = 0;
};
using Path = std::vector<Waypoint>;

struct Track {
  double time = 0;  // infinite unless the particle leaves
  Place end;
  int well = no_well;  // the one that takes it
  bool crosses_boundary = false;
};

// The mesh, in the order of the flux's cells.
struct TrackedMesh {
  Matrix<double> points;
  Matrix<Index> vertices;  // (cells, vertices of a cell)
  // (cells, facets of a cell): the other side of each facet, as cell * facets of a cell + local facet. It is negative
  // at the boundary.
  Matrix<Index> neighbours;
  Matrix<double> determinants;  // (cells, monomials): |det J|
  Buffer<double> volumes;
};

class Tracker {
 public:
  // `functions` (monomials, functions * dim) is the basis of the flux, with `facet_moments` functions for each facet.
  Tracker(ReferenceCell cell, Monomials monomials, ConstBlock functions, int facet_moments, TrackedMesh mesh);

  // The `cells` (cells, 1) are its patch. `discrete` (cells, functions) holds s_h, or nothing if the mesh resolves the
  // bore. `sides` (cells, facets of a cell) holds the number of each Side.
  void add_well(const Well& well, View<const Index> cells, ConstBlock discrete, View<const Index> sides);

  int dim() const { return cell_.dim(); }
  Index cell_of(Index side) const { return side / cell_.facet_count(); }
  const TrackedMesh& mesh() const { return mesh_; }
  const std::vector<Well>& wells() const { return wells_; }
  Point position(Index cell, const ReferenceCell::Weights& weights) const;
  Point position(const Place& place) const { return position(place.cell, cell_.weights(place.point, no_facet)); }
  bool is_near_other_well(Index cell, int well) const;
  void require_fit(const Flow& flow) const;

  // A track for each draw and each start, for the time `until` at most. The first of them also fill the `paths`.
  std::vector<Track> track(const Flow& flow, const std::vector<Place>& starts, double until,
                           std::vector<Path>& paths) const;

 private:
  friend class Walk;

  PatchCell patch_cell(Index cell) const;
  // The same point of a facet, as the cell beyond sees it.
  Place across(Index cell, int facet, const ReferenceCell::Weights& weights) const;

  ReferenceCell cell_;
  Monomials monomials_;
  Matrix<Point> functions_;  // (monomials, functions)
  int facet_moments_;
  TrackedMesh mesh_;
  std::vector<Well> wells_;
  std::vector<PatchCell> patch_cells_;
  Buffer<Index> patch_numbers_;  // (cells): among the patch cells, or -1
};

}  // namespace chaosfem::tracking
