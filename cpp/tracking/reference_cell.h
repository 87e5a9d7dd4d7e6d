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
//
// It holds vectors that every processor has. With plain numbers, compilers write single entries and then read pairs,
// which has to wait for memory.
struct Point {
  typedef double Pair __attribute__((vector_size(2 * sizeof(double)), aligned(sizeof(double))));

  Point() = default;
  Point(double x, double y, double z = 0) : plane{x, y}, rest{z, 0} {}
  Point(Pair first, Pair second) : plane(first), rest(second) {}
  double operator[](int axis) const { return axis == 0 ? plane[0] : axis == 1 ? plane[1] : rest[0]; }
  double clock() const { return rest[1]; }
  Point with_clock(double clock) const { return {plane, Pair{rest[0], clock}}; }

  Pair plane = {}, rest = {};
};

inline Point operator+(const Point& a, const Point& b) { return {a.plane + b.plane, a.rest + b.rest}; }
inline Point operator-(const Point& a, const Point& b) { return {a.plane - b.plane, a.rest - b.rest}; }
inline Point operator*(double factor, const Point& a) { return {factor * a.plane, factor * a.rest}; }
inline void operator+=(Point& a, const Point& b) { a = a + b; }

inline double dot(const Point& a, const Point& b) {
  const Point::Pair products = a.plane * b.plane;
  return products[0] + products[1] + a.rest[0] * b.rest[0];
}

inline double length(const Point& point) { return std::sqrt(dot(point, point)); }

inline Point cross(const Point& a, const Point& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

// The point between two ends that is nearest to another.
inline Point nearest_between(const Point& start, const Point& end, const Point& point) {
  const Point along = end - start;
  const double whole = std::max(dot(along, along), std::numeric_limits<double>::min());
  return start + std::min(std::max(dot(along, point - start), 0.0), whole) / whole * along;
}

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double two_pi = 6.283185307179586;

// From `dim` coordinates. The clock shows zero.
inline Point point_from(const double* coordinates, int dim) {
  return {coordinates[0], coordinates[1], dim > 2 ? coordinates[2] : 0};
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
  // To the point, from the vertex or the facet opposite a facet. On any other facet, it lies within that.
  Point arm_towards(int facet, const Point& point) const;
  // Σ_v weights[v] vertex(v)
  Point point(const Weights& weights) const;
  // A vertex's shape function as a polynomial. Bit a of a term's number says whether the term has coordinate a.
  Weights shape_function(int vertex) const;

 private:
  template <int vertex_count, int facet_count, int far_count>
  Weights weights_with(const Point& point, int facet) const;

  int dim_, vertex_count_, facet_count_;
  std::array<Point, most_vertices> vertices_{};
  std::array<Point, most_facets> normals_{};
  std::array<double, most_facets> offsets_{};
  // For each vertex, the facets that do not touch it: one on a simplex, and one for each axis on a cube.
  std::array<std::array<int, 3>, most_vertices> far_facets_{};
  int far_count_;
};

}  // namespace chaosfem::tracking
