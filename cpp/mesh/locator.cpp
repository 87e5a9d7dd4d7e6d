#include "mesh/locator.h"

#include <Eigen/Dense>
#include <limits>

namespace chaosfem {
namespace {

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double of_cell_size = 1e-9, of_coordinates = 2e-15;  // the two parts of the tolerance

// A coordinate of a vertex of the reference square or cube, in VTK's order.
constexpr bool is_high(int vertex, int axis) { return (axis == 0 ? vertex ^ (vertex >> 1) : vertex >> axis) & 1; }

}  // namespace

Locator::Locator(std::shared_ptr<const Cells> cells) : cells_(std::move(cells)) {
  while (first_leaf_ < cells_->batches()) first_leaf_ *= 2;
  boxes_.assign(2 * first_leaf_, {{infinity, infinity, infinity}, {-infinity, -infinity, -infinity}});
  const auto include = [](Box& box, const Box& part) {
    for (int a = 0; a < 3; ++a)
      box.low[a] = std::min(box.low[a], part.low[a]), box.high[a] = std::max(box.high[a], part.high[a]);
  };
  parallel_for(cells_->size(), 256 * batch_size, [&](Size first, Size last) {
    for (Size cell = first; cell < last; ++cell) include(boxes_[first_leaf_ + cell / batch_size], box_of(cell));
  });
  for (Size node = 2 * first_leaf_ - 1; node > 1; --node) include(boxes_[node / 2], boxes_[node]);
}

Locator::Box Locator::box_of(Size cell) const {
  Box box{};
  for (int a = 0; a < cells_->dim(); ++a) {
    double low = 0, high = 0;
    for (int v = 1; v < cells_->vertices(); ++v)
      low = std::min(low, cells_->corner(cell, v, a)), high = std::max(high, cells_->corner(cell, v, a));
    const double origin = cells_->corner(cell, 0, a);
    const double margin = 4 * (of_cell_size * (high - low) + of_coordinates * std::abs(origin));
    box.low[a] = origin + low - margin, box.high[a] = origin + high + margin;
  }
  return box;
}

bool Locator::contains(const Box& box, const double* point) const {
  for (int a = 0; a < cells_->dim(); ++a)
    if (!(point[a] >= box.low[a] && point[a] <= box.high[a])) return false;
  return true;
}

double Locator::pull_back(Size cell, const double* point, double* reference) const {
  const int dim = cells_->dim(), vertices = cells_->vertices();
  Eigen::Vector3d corners[8], target = Eigen::Vector3d::Zero(), magnitude = target, at = target;
  for (int v = 1; v < vertices; ++v) {
    corners[v].setZero();
    for (int a = 0; a < dim; ++a) corners[v][a] = cells_->corner(cell, v, a);
  }
  for (int a = 0; a < dim; ++a) target[a] = point[a] - cells_->corner(cell, 0, a), magnitude[a] = std::abs(point[a]);

  Eigen::Matrix3d jacobian = Eigen::Matrix3d::Identity(), inverse;
  if (cells_->affine()) {
    for (int r = 0; r < dim; ++r) jacobian.col(r) = corners[r + 1];
    inverse = jacobian.inverse();
    at = inverse * target;
  } else {
    at.head(dim).setConstant(0.5);
    for (int iteration = 0;; ++iteration) {
      Eigen::Vector3d miss = target;
      jacobian.leftCols(dim).setZero();
      for (int v = 1; v < vertices; ++v) {
        double factors[3] = {1, 1, 1};
        for (int r = 0; r < dim; ++r) factors[r] = is_high(v, r) ? at[r] : 1 - at[r];
        miss -= factors[0] * factors[1] * factors[2] * corners[v];
        for (int r = 0; r < dim; ++r)
          jacobian.col(r) += (is_high(v, r) ? 1 : -1) * factors[(r + 1) % 3] * factors[(r + 2) % 3] * corners[v];
      }
      inverse = jacobian.inverse();
      const Eigen::Vector3d step = inverse * miss;
      if (!step.allFinite() || iteration == 40) return infinity;
      // Newton's steps stay near the cell, since the map may fold further out.
      at = (at + step).cwiseMax(-0.01).cwiseMin(1.01);
      // In a thin cell, rounding keeps the steps from shrinking further.
      if (step.norm() < 1e-9 + of_coordinates * inverse.norm() * target.norm()) break;
    }
  }

  const double tolerance = of_cell_size + of_coordinates * (inverse.cwiseAbs() * magnitude).sum();
  double outside = cells_->affine() ? at.sum() - 1 : at.maxCoeff() - 1;
  for (int r = 0; r < dim; ++r) outside = std::max(outside, -(reference[r] = at[r]));
  return outside / tolerance;
}

void Locator::locate(ConstBlock points, Index* cells, Block reference) const {
  const int dim = cells_->dim();
  require(points.columns == dim && reference.columns == dim && reference.rows == points.rows,
          "the points do not fit the mesh");
  parallel_for(points.rows, 256, [&](Size first, Size last) {
    for (Size p = first; p < last; ++p) {
      const Index hint = cells[p];
      require(hint < cells_->size(), "no such cell");
      if (hint >= 0 && pull_back(hint, points[p], reference[p]) <= 1) continue;

      double best = 1, trial[3];
      cells[p] = -1;
      std::fill_n(reference[p], dim, 0.0);
      Size stack[64], depth = 0;
      stack[depth++] = 1;
      while (depth > 0 && best > 0) {
        const Size node = stack[--depth];
        if (!contains(boxes_[node], points[p])) continue;
        if (node < first_leaf_) {
          stack[depth++] = 2 * node + 1, stack[depth++] = 2 * node;
          continue;
        }
        const Size begin = (node - first_leaf_) * batch_size, end = std::min(cells_->size(), begin + batch_size);
        for (Size cell = begin; cell < end && best > 0; ++cell) {
          if (!contains(box_of(cell), points[p])) continue;
          const double outside = pull_back(cell, points[p], trial);
          if (outside <= best) best = outside, cells[p] = Index(cell), std::copy_n(trial, dim, reference[p]);
        }
      }
    }
  });
}

}  // namespace chaosfem
