// The path through a cell near wells. The flux there is a polynomial q plus each well's closed form s:
//
//   dξ/dτ = q(ξ) + |det J| J⁻¹ Σ rate s(x(ξ)),    dt/dτ = porosity |det J|.
//
// The parameter is the length of the path in ξ. Radial flow is then a straight line with a quadratic clock, which any
// step follows exactly. Steps are those of a Runge-Kutta pair, and a cubic interpolates within each.
//
// Images keep most of s from crossing a wall. What is left could trap particles there, so it is taken away, less and
// less towards the far side of the cell.
//
// Source: P. Bogacki and L. F. Shampine, A 3(2) pair of Runge-Kutta formulas, 1989.
#pragma once

#include "tracking/cell_flow.h"
#include "tracking/well.h"

namespace chaosfem::tracking {

// What a facet of a patch is. One that is `fixed` lies on a boundary with Dirichlet values.
enum class Side { plain, wall, fixed };

struct PatchCell {
  struct Member {
    int well;
    std::vector<double> discrete;  // s_h, or nothing if the mesh resolves the bore
  };

  Point first_vertex;
  // Of the map x(ξ) less the first vertex, as in ReferenceCell::shape_function.
  std::array<Point, ReferenceCell::most_vertices> terms;
  std::array<Side, ReferenceCell::most_facets> sides;
  std::vector<Member> members;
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
  // The `polynomial` is what remains of the mesh's flux beside the closed forms. All four must outlive the flow.
  WellFlow(const CellFlow& of_mesh, const CellFlow& polynomial, const PatchCell& cell,
           const std::vector<NearWell>& wells);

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
  // The right-hand sides, with the flux over the strength.
  Point rates_at(const Point& point) const;
  // The derivatives by length. They are not finite where the path stalls.
  Point slope(const Point& point) const;
  double safe_step(const Frame& frame, const Point& slope) const;
  int taking_well(const Frame& frame) const;
  Point entry_to_bore(const Arc& arc, double inside) const;

  const CellFlow &of_mesh_, &polynomial_;
  const PatchCell& patch_cell_;
  const std::vector<NearWell>& wells_;
  double strength_;
};

}  // namespace chaosfem::tracking
