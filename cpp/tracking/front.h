// The outline of the water that reaches a well within some time, in the plane. Particles start around the bore, and
// follow the reversed flow for that time. Each two neighbours bound a *tube*, and the outline joins their ends:
//
// - If their paths stay together, one ends first. The outline goes on along the other's *lead*, and closes the gap
//   between them evenly. So the long sides of a zone need no particles of their own.
// - If they *part*, as at a stagnation point or around a lens of clay, it goes back along one and out along the other.
//
// A tube is halved by a new particle while its paths part, or while its end leaves much area in doubt. That starts at a
// *gate*, which is the last facet that both paths cross at about the same time, or without one at the bore.
#pragma once

#include "tracking/tracker.h"

namespace chaosfem::tracking {

struct Outlines {
  // For each draw and each well, a polygon that runs anticlockwise. It is empty if the well does not pump.
  std::vector<std::vector<Point>> polygons;
  // (draws, cells): whether any path has come to the cell.
  Matrix<std::uint8_t> is_reached;
};

// Evenly spaced places just outside a bore, anticlockwise. Their number is a power of two.
struct Rim {
  int well;
  ConstBlock points;        // (places, 2), in x
  View<const Index> cells;  // (places, 1): negative outside the mesh
  ConstBlock reference;     // (places, 2)
};

// The `flow` is the reversed one.
Outlines trace_outlines(const Tracker& tracker, const Flow& flow, const std::vector<Rim>& rims, double time);

}  // namespace chaosfem::tracking
