#include "tracking/well.h"

#include <complex>

namespace chaosfem::tracking {
namespace {

// Of the core.
constexpr double end_margin = 1e-3;

}  // namespace

Well::Well(ConstBlock ends, double radius, ConstBlock metric, ConstBlock inverse_metric, ConstBlock springs,
           double core)
    : dim_(int(ends.columns)), radius_(radius), core_(core) {
  require((dim_ == 2 || dim_ == 3) && ends.rows == 2 && radius > 0 && core > 0, "no bore");
  require(metric.size() == dim_ * dim_ && inverse_metric.size() == dim_ * dim_ && springs.columns == 2 * dim_ + 1,
          "the springs do not fit the bore");
  start_ = point_from(ends[0], dim_);
  axis_ = point_from(ends[1], dim_) - start_;
  has_length_ = dot(axis_, axis_) > 0;
  for (int axis = 0; axis < dim_; ++axis) {
    metric_[axis] = point_from(metric.data + axis * dim_, dim_);
    inverse_metric_[axis] = point_from(inverse_metric.data + axis * dim_, dim_);
  }
  for (Size row = 0; row < springs.rows; ++row) {
    const Point first = point_from(springs[row], dim_);
    const Point second = point_from(springs[row] + dim_, dim_);
    const Point along = second - first;
    springs_.push_back({first, second, dot(along, along), springs[row][2 * dim_] / two_pi});
  }
}

bool Well::holds(const Point& offset) const {
  const double along = dot(offset, axis_);
  const Point across = from_axis(offset);
  // A screen may end on the boundary, where rounding must not put a particle beyond it.
  const double margin = end_margin * core_ * length(axis_);
  return along >= -margin && along <= dot(axis_, axis_) + margin && dot(across, across) <= radius_ * radius_;
}

// Without its strength and the factor 1 / 2π.
Point Well::flux_of_line(const Spring& spring, const Point& y) const {
  const Point first = y - spring.first;
  const Point second = y - spring.second;
  if (dim_ == 2) {
    const std::complex<double> one(first[0], first[1]), other(second[0], second[1]);
    const std::complex<double> conjugate = std::log(one / other) / (one - other);
    return {conjugate.real(), -conjugate.imag()};
  }
  const double lengths[] = {length(first), length(second)};
  // S² - L² = 2 (|r_1| |r_2| + r_1 . r_2) would cancel beside the line, where the second form does not.
  const double product = lengths[0] * lengths[1];
  const double overlap = dot(first, second);
  const Point normal = cross(first, second);
  const double excess = 2 * (overlap >= 0 ? product + overlap : dot(normal, normal) / (product - overlap));
  const double scale = 1 / std::max(excess, 4 * core_ * core_);
  Point flux;
  if (lengths[0] > 0) flux += scale / lengths[0] * first;
  if (lengths[1] > 0) flux += scale / lengths[1] * second;
  return flux;
}

}  // namespace chaosfem::tracking
