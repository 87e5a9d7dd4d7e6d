#include "mesh/locator.h"

#include <cmath>
#include <limits>

namespace chaosfem {
namespace {

using Point = std::array<double, 3>;

constexpr double infinity = std::numeric_limits<double>::infinity();
// A point may lie outside its cell by a share of the cell's size, plus a share of its own coordinates.
constexpr double of_cell_size = 1e-9;
constexpr double of_coordinates = 2e-15;
constexpr int most_newton_steps = 40;
// Newton's steps stay this near the reference cell, since the map may fold further out.
constexpr double newton_margin = 0.01;

// The gradients (vertices, dim) of the shape functions of a triangle and of a tetrahedron.
constexpr double triangle_gradients[] = {-1, -1, 1, 0, 0, 1};
constexpr double tetra_gradients[] = {-1, -1, -1, 1, 0, 0, 0, 1, 0, 0, 0, 1};

// A coordinate of a vertex of the reference square or cube, in VTK's order.
constexpr bool is_high(int vertex, int axis) { return (axis == 0 ? vertex ^ (vertex >> 1) : vertex >> axis) & 1; }

// The shape functions of a square or a cube at a point: values (vertices) and gradients (vertices, dim).
void cube_shapes(int dim, const Point& at, double* values, double* gradients) {
  for (int v = 0; v < 1 << dim; ++v) {
    double factors[3] = {1, 1, 1};
    for (int r = 0; r < dim; ++r) factors[r] = is_high(v, r) ? at[r] : 1 - at[r];
    values[v] = factors[0] * factors[1] * factors[2];
    for (int r = 0; r < dim; ++r)
      gradients[v * dim + r] = (is_high(v, r) ? 1 : -1) * factors[(r + 1) % 3] * factors[(r + 2) % 3];
  }
}

double dot(const Point& a, const Point& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

Point times(const Cells::Square& matrix, const Point& x) {
  return {dot(matrix[0], x), dot(matrix[1], x), dot(matrix[2], x)};
}

// Newton's method on a quadrilateral or hexahedron, for a `target` relative to its first vertex. It writes the
// reference coordinates and the inverse Jacobian there, and returns whether it converged.
bool invert_map(const Cells& cells, Size cell, const Point& target, Point& at, Cells::Square& inverse) {
  const int dim = cells.dim();
  std::fill_n(at.begin(), dim, 0.5);
  for (int iteration = 0; iteration < most_newton_steps; ++iteration) {
    double values[8];
    double gradients[8 * 3];
    cube_shapes(dim, at, values, gradients);
    Point miss = target;
    for (int v = 1; v < cells.vertices(); ++v)
      for (int a = 0; a < dim; ++a) miss[a] -= values[v] * cells.corner(cell, v, a);
    inverse = cells.map_at(cell, gradients).inverse;
    const Point step = times(inverse, miss);
    const double length = std::sqrt(dot(step, step));
    if (!std::isfinite(length)) return false;
    for (int r = 0; r < dim; ++r) at[r] = std::clamp(at[r] + step[r], -newton_margin, 1 + newton_margin);

    // In a thin cell, rounding keeps the steps from shrinking further.
    const double inverse_square =
        dot(inverse[0], inverse[0]) + dot(inverse[1], inverse[1]) + dot(inverse[2], inverse[2]);
    if (length < of_cell_size + of_coordinates * std::sqrt(inverse_square * dot(target, target))) return true;
  }
  return false;
}

}  // namespace

Locator::Locator(std::shared_ptr<const Cells> cells) : cells_(std::move(cells)) {
  while (first_leaf_ < cells_->batches()) first_leaf_ *= 2;
  boxes_.assign(2 * first_leaf_, {{infinity, infinity, infinity}, {-infinity, -infinity, -infinity}});
  const auto include = [](Box& box, const Box& part) {
    for (int a = 0; a < 3; ++a) {
      box.low[a] = std::min(box.low[a], part.low[a]);
      box.high[a] = std::max(box.high[a], part.high[a]);
    }
  };
  parallel_for(cells_->size(), 256 * batch_size, [&](Size first, Size last) {
    for (Size cell = first; cell < last; ++cell) include(boxes_[first_leaf_ + cell / batch_size], box_of(cell));
  });
  for (Size node = 2 * first_leaf_ - 1; node > 1; --node) include(boxes_[node / 2], boxes_[node]);
}

Locator::Box Locator::box_of(Size cell) const {
  Box box{};
  for (int a = 0; a < cells_->dim(); ++a) {
    double low = 0;
    double high = 0;
    for (int v = 1; v < cells_->vertices(); ++v) {
      low = std::min(low, cells_->corner(cell, v, a));
      high = std::max(high, cells_->corner(cell, v, a));
    }
    const double origin = cells_->corner(cell, 0, a);
    const double margin = 4 * (of_cell_size * (high - low) + of_coordinates * std::abs(origin));
    box.low[a] = origin + low - margin;
    box.high[a] = origin + high + margin;
  }
  return box;
}

bool Locator::meets(const Box& box, const double* low, const double* high) const {
  for (int a = 0; a < cells_->dim(); ++a)
    if (!(high[a] >= box.low[a] && low[a] <= box.high[a])) return false;
  return true;
}

double Locator::pull_back(Size cell, const double* point, double* reference) const {
  const int dim = cells_->dim();
  Point target{};
  for (int a = 0; a < dim; ++a) target[a] = point[a] - cells_->corner(cell, 0, a);
  Point at{};
  Cells::Square inverse;
  if (cells_->affine()) {
    inverse = cells_->map_at(cell, dim == 2 ? triangle_gradients : tetra_gradients).inverse;
    at = times(inverse, target);
  } else if (!invert_map(*cells_, cell, target, at, inverse)) {
    return infinity;
  }

  double tolerance = of_cell_size;
  double outside = cells_->affine() ? at[0] + at[1] + at[2] - 1 : std::max({at[0], at[1], at[2]}) - 1;
  for (int r = 0; r < dim; ++r) {
    reference[r] = at[r];
    outside = std::max(outside, -at[r]);
    for (int a = 0; a < dim; ++a) tolerance += of_coordinates * std::abs(inverse[r][a] * point[a]);
  }
  return outside / tolerance;
}

template <class Visit>
void Locator::walk(const double* low, const double* high, Visit visit) const {
  Size stack[64];
  Size depth = 0;
  stack[depth++] = 1;
  while (depth > 0) {
    const Size node = stack[--depth];
    if (!meets(boxes_[node], low, high)) continue;
    if (node < first_leaf_) {
      stack[depth++] = 2 * node + 1;
      stack[depth++] = 2 * node;
      continue;
    }
    const Size begin = (node - first_leaf_) * batch_size;
    const Size end = std::min(cells_->size(), begin + batch_size);
    for (Size cell = begin; cell < end; ++cell)
      if (meets(box_of(cell), low, high) && visit(Index(cell))) return;
  }
}

Index Locator::search(const double* point, double* reference) const {
  Index found = -1;
  double least_outside = 1;
  std::fill_n(reference, cells_->dim(), 0.0);
  walk(point, point, [&](Index cell) {
    double trial[3];
    const double outside = pull_back(cell, point, trial);
    if (outside <= least_outside) {
      least_outside = outside;
      found = cell;
      std::copy_n(trial, cells_->dim(), reference);
    }
    return least_outside <= 0;
  });
  return found;
}

std::vector<Index> Locator::cells_near(const double* low, const double* high) const {
  std::vector<Index> cells;
  walk(low, high, [&](Index cell) {
    cells.push_back(cell);
    return false;
  });
  return cells;
}

bool Locator::holds(Size cell, const double* point) const {
  double reference[3];
  return meets(box_of(cell), point, point) && pull_back(cell, point, reference) <= 1;
}

void Locator::locate(ConstBlock points, Index* cells, Block reference) const {
  const int dim = cells_->dim();
  require(points.columns == dim && reference.columns == dim && reference.rows == points.rows,
          "the points do not fit the mesh");
  parallel_for(points.rows, 256, [&](Size first, Size last) {
    for (Size p = first; p < last; ++p) {
      const Index hint = cells[p];
      require(hint < cells_->size(), "no such cell");
      const bool is_in_hint = hint >= 0 && pull_back(hint, points[p], reference[p]) <= 1;
      if (!is_in_hint) cells[p] = search(points[p], reference[p]);
    }
  });
}

}  // namespace chaosfem
