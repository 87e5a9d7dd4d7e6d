// A reference cell, described by the planes of its facets. That serves simplices and cubes alike.
//
// The *depth* of a point ξ behind a facet is offset - normal . ξ. It runs from zero on the facet to one at the far
// vertices. A vertex's shape function is the product of the depths behind the facets that do not touch it.
#pragma once

#include <array>
#include <cmath>
#include <limits>

#include "base/buffer.h"

namespace chaosfem::tracking {

// Three reference coordinates, of which the third is zero in the plane, and then the clock of cell_flow.h.
using Point = std::array<double, 4>;
constexpr int clock_entry = 3;

inline double dot(const Point& a, const Point& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

inline void add(double factor, const Point& term, Point& sum) {
  for (std::size_t k = 0; k < sum.size(); ++k) sum[k] += factor * term[k];
}

inline Point difference(Point first, const Point& second) {
  add(-1, second, first);
  return first;
}

inline double length(const Point& point) { return std::sqrt(dot(point, point)); }

inline Point cross(const Point& a, const Point& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

// The point between two ends that is nearest to another.
inline Point nearest_between(const Point& start, const Point& end, const Point& point) {
  const Point along = difference(end, start);
  const double reach = dot(along, difference(point, start));
  const double whole = dot(along, along);
  Point nearest = start;
  if (reach > 0) add(reach < whole ? reach / whole : 1, along, nearest);
  return nearest;
}

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double two_pi = 6.283185307179586;

// From `dim` coordinates. The clock shows zero.
inline Point point_from(const double* coordinates, int dim) {
  Point point{};
  std::copy_n(coordinates, dim, point.begin());
  return point;
}

constexpr int no_facet = -1;

class ReferenceCell {
 public:
  static constexpr int most_vertices = 8;
  static constexpr int most_facets = 6;
  // The values of the vertices' shape functions at a point.
  using Weights = std::array<double, most_vertices>;

  // `vertices` is (vertices, dim). `normals` (facets, dim) point outwards, scaled to make the largest depth one.
  ReferenceCell(ConstBlock vertices, ConstBlock normals);

  int dim() const { return dim_; }
  int vertex_count() const { return vertex_count_; }
  int facet_count() const { return facet_count_; }
  const Point& vertex(int number) const { return vertices_[number]; }
  const Point& normal(int facet) const { return normals_[facet]; }

  // How far a point is behind a facet. It is negative outside the cell.
  double depth(int facet, const Point& point) const { return offsets_[facet] - dot(normals_[facet], point); }
  // The shape functions at a point. One that is just outside is first moved into the cell, and onto `facet` unless that
  // is `no_facet`.
  Weights weights(const Point& point, int facet) const;
  // Σ_v weights[v] vertex(v)
  Point point(const Weights& weights) const;
  // A vertex's shape function as a polynomial. Bit a of a term's number says whether the term has coordinate a.
  Weights shape_function(int vertex) const;

 private:
  int dim_, vertex_count_, facet_count_;
  std::array<Point, most_vertices> vertices_{};
  std::array<Point, most_facets> normals_{};
  std::array<double, most_facets> offsets_{};
  // For each vertex, the facets that do not touch it: one on a simplex, and one for each axis on a cube.
  std::array<std::array<int, 3>, most_vertices> far_facets_{};
  int far_count_;
};

}  // namespace chaosfem::tracking
