// Particles that follow a Raviart-Thomas flux from cell to cell, each with its own combination of the flux's modes.
//
// A particle leaves through an exterior facet with an outflow, through an interior facet that takes up the flow, or by
// stalling in a cell with a net sink. One that stalls anywhere else has an infinite time.
#pragma once

#include "tracking/cell_flow.h"

namespace chaosfem::tracking {

// The flux of a particle is the sum over some parts of `coefficients` times that particle's row of `weights`.
struct FluxPart {
  ConstBlock coefficients;  // a block with the rows (cell, function); the functions start with the facets' moments
  ConstBlock weights;       // a block with a row for each particle
};

// The pore space of each cell.
struct Pores {
  ConstBlock storage;  // (cells, monomials): porosity |det J|
  const double* volumes;
};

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
  // `neighbours` (cells, facets of a cell) holds the cell beyond times the facets of a cell, plus the facet's number
  // there. It is negative at the boundary.
  Tracker(ReferenceCell cell, Monomials monomials, ConstBlock functions, int facet_moments,
          View<const Index> cell_vertices, View<const Index> neighbours);

  int dim() const { return cell_.dim(); }
  // The paths of the first `kept_paths` particles are kept.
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
