#include "mesh/bisection.h"

#include <tuple>

#include "base/parallel.h"

namespace chaosfem {

Bisection::Bisection(ConstBlock points, View<const Index> cells, const Index* times)
    : dim_(int(points.columns)),
      points_(points.data, points.data + points.size()),
      cells_(cells.rows),
      first_midpoint_(points.rows, -1),
      last_split_(points.rows, -1) {
  require((dim_ == 2 || dim_ == 3) && cells.columns == dim_ + 1, "only triangles and tetrahedra are bisected");
  require_in_range(cells, points.rows, "no such vertex");
  for (Index cell = 0; cell < cells.rows; ++cell) {
    cells_[cell] = {{}, cell, times[cell]};
    std::copy_n(cells[cell], dim_ + 1, cells_[cell].vertices);
  }
  for (std::size_t known = std::size_t(-1); known != midpoints_.size(); ++pass_) {
    known = midpoints_.size();
    for (std::size_t k = 0; k < cells_.size(); ++k) {
      if (k % 4096 == 0) poll_interrupt();
      // A cell that was whole in the last pass can only have been reached since; its halves are checked
      // fully.
      for (bool fresh = k >= old_count_; cells_[k].times > 0 || has_split_edge(cells_[k], fresh ? 0 : pass_ - 1);
           fresh = true) {
        const auto [i, j] = longest_edge(cells_[k], dim_ + 1);
        const Index middle = add_midpoint(cells_[k].vertices[i], cells_[k].vertices[j]);
        --cells_[k].times;
        Simplex other = cells_[k];
        cells_[k].vertices[j] = other.vertices[i] = middle;
        cells_.push_back(other);
      }
    }
    old_count_ = cells_.size();
  }
}

double Bisection::squared_length(Index a, Index b) const {
  double sum = 0;
  for (int axis = 0; axis < dim_; ++axis) {
    const double difference = points_[Size(a) * dim_ + axis] - points_[Size(b) * dim_ + axis];
    sum += difference * difference;
  }
  return sum;
}

std::pair<int, int> Bisection::longest_edge(const Simplex& simplex, int size) const {
  std::tuple<double, Index, Index> longest{-1, 0, 0};
  std::pair<int, int> ends;
  for (int i = 0; i < size; ++i)
    for (int j = i + 1; j < size; ++j) {
      const auto [low, high] = std::minmax(simplex.vertices[i], simplex.vertices[j]);
      // Among equals the oldest vertices win.
      const std::tuple edge{squared_length(low, high), -high, -low};
      if (edge > longest) longest = edge, ends = {i, j};
    }
  return ends;
}

Index Bisection::find_midpoint(Index a, Index b) const {
  for (Index k = first_midpoint_[std::min(a, b)]; k >= 0; k = midpoints_[k].next)
    if (midpoints_[k].other_end == std::max(a, b)) return midpoints_[k].vertex;
  return -1;
}

Index Bisection::add_midpoint(Index a, Index b) {
  if (const Index known = find_midpoint(a, b); known >= 0) return known;
  const Index vertex = Index(first_midpoint_.size());
  double magnitude = 0;
  for (int axis = 0; axis < dim_; ++axis) {
    points_.push_back(0.5 * (points_[Size(a) * dim_ + axis] + points_[Size(b) * dim_ + axis]));
    magnitude += points_.back() * points_.back();
  }
  if (squared_length(a, b) <= 1e-28 * magnitude + 1e-160)
    throw std::domain_error("a cell is too small for its coordinates to resolve its halves");
  midpoints_.push_back({std::max(a, b), vertex, first_midpoint_[std::min(a, b)]});
  first_midpoint_[std::min(a, b)] = Index(midpoints_.size() - 1);
  first_midpoint_.push_back(-1);
  last_split_[a] = last_split_[b] = pass_;
  last_split_.push_back(-1);
  ends_.insert(ends_.end(), {a, b});
  return vertex;
}

bool Bisection::has_split_edge(const Simplex& cell, int since) const {
  for (int i = 0; i < dim_; ++i) {
    if (last_split_[cell.vertices[i]] < since) continue;
    for (int j = i + 1; j <= dim_; ++j)
      if (last_split_[cell.vertices[j]] >= since && find_midpoint(cell.vertices[i], cell.vertices[j]) >= 0) return true;
  }
  return false;
}

Matrix<Index> Bisection::rows_of(const std::vector<Simplex>& simplices, int size) {
  Matrix<Index> rows(simplices.size(), size);
  for (Size k = 0; k < rows.rows; ++k) std::copy_n(simplices[k].vertices, size, rows[k]);
  return rows;
}

Matrix<double> Bisection::points() const { return Matrix<double>({points_.data(), Size(points_.size()) / dim_, dim_}); }

Buffer<Index> Bisection::parent_cells() const {
  Buffer<Index> parents(cells_.size());
  for (Size k = 0; k < parents.size(); ++k) parents[k] = cells_[k].parent;
  return parents;
}

Matrix<Index> Bisection::parent_vertices() const { return Matrix<Index>({ends_.data(), Size(ends_.size()) / 2, 2}); }

Matrix<Index> Bisection::split_facets(View<const Index> facets) const {
  require(facets.columns == dim_, "a facet has one vertex less than a cell");
  require_in_range(facets, first_midpoint_.size(), "no such vertex");
  std::vector<Simplex> pieces(facets.rows);
  for (Size k = 0; k < facets.rows; ++k) std::copy_n(facets[k], dim_, pieces[k].vertices);
  for (std::size_t k = 0; k < pieces.size();) {
    const auto [i, j] = longest_edge(pieces[k], dim_);
    const Index middle = find_midpoint(pieces[k].vertices[i], pieces[k].vertices[j]);
    if (middle < 0) {
      ++k;
      continue;
    }
    Simplex other = pieces[k];
    pieces[k].vertices[j] = other.vertices[i] = middle;
    pieces.push_back(other);
  }
  return rows_of(pieces, dim_);
}

}  // namespace chaosfem
