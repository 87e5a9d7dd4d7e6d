// A well's bore, and the flow out of it in a uniform medium, which is known in closed form.
//
// A linear map y = metric (x - start of the bore) makes the medium isotropic. There the flow is a sum of *springs*: the
// well itself and its images. Each spreads its strength evenly between two ends, at the offsets r_1 and r_2 from y:
//
//   s = r / (2π |r|²)                                   a point in the plane,
//   s = conj(log(r_1 / r_2) / (r_1 - r_2)) / (2π)       a line in the plane, in complex numbers,
//   s = (r_1 / |r_1| + r_2 / |r_2|) / (2π (S² - L²))    in space, with S = |r_1| + |r_2| and the length L.
//
// Within the *core*, a small radius around a spring, the flow is bounded. Piola's transform takes it back to x.
#pragma once

#include <vector>

#include "tracking/reference_cell.h"

namespace chaosfem::tracking {

class Well {
 public:
  // `ends` (2, dim) are those of the bore's axis, and equal for a disc or a ball. `metric` (dim, dim) is symmetric,
  // with the determinant one. A row of `springs` holds two ends in y, and a strength.
  Well(ConstBlock ends, double radius, ConstBlock metric, ConstBlock inverse_metric, ConstBlock springs, double core);

  int dim() const { return dim_; }
  const Point& start() const { return start_; }
  double radius() const { return radius_; }

  // These take x less the start, so that map coordinates cost no digits.
  bool holds(const Point& offset) const;
  Point from_axis(const Point& offset) const {
    return has_length_ ? offset - nearest_between({}, axis_, offset) : offset;
  }
  Point flux(const Point& offset) const {
    const Point y = times(metric_, offset);
    Point sum{};
    for (const Spring& spring : springs_) {
      if (spring.square_length > 0) {
        sum += spring.strength * flux_of_line(spring, y);
        continue;
      }
      const Point arm = y - spring.first;
      const double square = std::max(dot(arm, arm), core_ * core_);
      sum += spring.strength / (dim_ == 2 ? square : 2 * square * std::sqrt(square)) * arm;
    }
    return times(inverse_metric_, sum);
  }

 private:
  struct Spring {
    Point first, second;
    double square_length, strength;
  };

  Point times(const std::array<Point, 3>& columns, const Point& point) const {
    if (dim_ == 2) return {point[0] * columns[0].plane + point[1] * columns[1].plane, Point::Pair{}};
    return point[0] * columns[0] + point[1] * columns[1] + point[2] * columns[2];
  }
  Point flux_of_line(const Spring& spring, const Point& y) const;

  int dim_;
  Point start_, axis_;
  bool has_length_;
  double radius_, core_;
  std::array<Point, 3> metric_{}, inverse_metric_{};
  std::vector<Spring> springs_;
};

}  // namespace chaosfem::tracking
