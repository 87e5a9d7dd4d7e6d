// The path through a cell near wells. The flux there is a polynomial q plus each well's closed form s:
//
//   dξ/dτ = q(ξ) + |det J| J⁻¹ Σ rate s(x(ξ)),    dt/dτ = porosity |det J|.
//
// The parameter is the length of the path in ξ. Radial flow is then a straight line with a quadratic clock, which any
// step follows exactly. Steps are those of a Runge-Kutta pair, and a cubic interpolates within each.
//
// Source: P. Bogacki and L. F. Shampine, A 3(2) pair of Runge-Kutta formulas, 1989.
#pragma once

#include "tracking/cell_flow.h"
#include "tracking/well.h"

namespace chaosfem::tracking {

// A cell's map x(ξ), less its first vertex, in the terms of ReferenceCell::shape_function.
struct CellMap {
  Point first_vertex;
  std::array<Point, ReferenceCell::most_vertices> terms;
};

// A well, as one particle in one cell sees it.
struct NearWell {
  const Well* well;
  int number;
  double rate;  // of its closed form, which is zero where the mesh resolves the bore
  bool takes;   // whether the path ends in its bore
};

class WellFlow {
 public:
  // All three must outlive the flow.
  WellFlow(const CellFlow& polynomial, const CellMap& map, const std::vector<NearWell>& wells);

  // As CellFlow::follow. The path also ends in a bore that takes it.
  Passage follow(const Point& start, double slack, double longest_time, std::vector<Point>* steps) const;

 private:
  // x less the cell's first vertex, and the columns of J.
  struct Frame {
    Point x;
    std::array<Point, 3> columns;
  };

  Frame frame_at(const Point& point) const;
  Point offset(const Frame& frame, const NearWell& near) const;
  // The derivatives by length. They are not finite where the path stalls.
  Point slope(const Point& point) const;
  double safe_step(const Frame& frame, const Point& slope) const;
  int taking_well(const Frame& frame) const;
  Point entry_to_bore(const Arc& arc, double inside) const;

  const CellFlow& polynomial_;
  const CellMap& map_;
  const std::vector<NearWell>& wells_;
  double strength_;
};

}  // namespace chaosfem::tracking
