// Particles that follow a Raviart-Thomas flux from cell to cell, at dx/dt = flux / porosity. Each has its own
// realisation of the flux, which is a combination of its modes. cell_flow.h gives the path within a cell.
//
// A particle leaves through an exterior facet with an outflow, through an interior facet that takes up the flow, or by
// stalling in a cell with a net sink. In a sink, its time is that of its first entry plus the cell's pore volume over
// its inflow. One that stalls anywhere else has an infinite time.
#pragma once

#include "tracking/cell_flow.h"

namespace chaosfem::tracking {

// A particle's flux has the coefficients Σ_parts Σ_alpha coefficients[cell, function][alpha] weights[particle][alpha].
struct FluxPart {
  ConstBlock coefficients;  // a block with the rows (cell, function); the functions start with the facets' moments
  ConstBlock weights;       // (particles, padded modes)
};

// The pore space of each cell.
struct Pores {
  ConstBlock storage;     // (cells, monomials): porosity |det J|
  const double* volumes;  // (cells): the integral of the porosity
};

// A point in a cell's reference coordinates.
struct Place {
  Index cell;
  Point point;
};

struct Track {
  double time;
  Place end;
  std::vector<Place> path;  // from the start to the end, if it is kept
};

class Tracker {
 public:
  // `functions` (monomials, functions * dim) is the basis of the flux, with `facet_moments` functions for each facet.
  // `cell_vertices` is (cells, vertices). `neighbours` (cells, facets of a cell) holds the other side of each facet, as
  // cell * facets of a cell + local facet. It is negative at the boundary.
  Tracker(ReferenceCell cell, Monomials monomials, ConstBlock functions, int facet_moments,
          View<const Index> cell_vertices, View<const Index> neighbours);

  int dim() const { return cell_.dim(); }
  // A track for each particle, all from one start. The paths of the first `kept_paths` particles are kept.
  std::vector<Track> track(const std::vector<FluxPart>& parts, const Pores& pores, const Place& start,
                           Size kept_paths) const;

 private:
  class Walk;

  // The same point of a facet, as the cell beyond sees it.
  Place across(Index cell, int facet, const ReferenceCell::Weights& weights) const;

  ReferenceCell cell_;
  Monomials monomials_;
  Matrix<Point> functions_;  // (monomials, functions)
  int facet_moments_;
  Matrix<Index> vertices_;
  Matrix<Index> neighbours_;
};

}  // namespace chaosfem::tracking
