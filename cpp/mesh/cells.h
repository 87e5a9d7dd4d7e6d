// The cells of a mesh, in batches.
#pragma once

#include <array>

#include "base/buffer.h"
#include "base/parallel.h"

namespace chaosfem {

// The batches first, first + 1, ... up to but without `last`.
struct BatchRange {
  Size first, last;
  Size size() const { return last - first; }
};

// Vertex coordinates, laid out for the kernels. The last batch is filled up with copies of the last cell.
class Cells {
 public:
  // In the plane, the third row and column are zero.
  using Square = std::array<std::array<double, 3>, 3>;
  // The derivative of the map from the reference cell at one point.
  struct Map {
    Square jacobian{};  // [a][r] = d(physical axis a) / d(reference axis r)
    Square inverse{};
    double determinant = 0;
  };

  Cells(ConstBlock points, View<const Index> cells);

  int dim() const { return dim_; }
  int vertices() const { return vertices_; }
  bool affine() const { return vertices_ == dim_ + 1; }
  Size size() const { return size_; }
  Size batches() const { return chunk_count(size_, batch_size); }
  // (vertices, dim, batch_size): the first vertex, and then the others relative to it
  const double* corners(Size batch) const { return corners_[batch]; }
  double corner(Size cell, int vertex, int axis) const {
    return corners_[cell / batch_size][(vertex * dim_ + axis) * batch_size + cell % batch_size];
  }
  // `gradients` (vertices, dim) are those of the vertices' shape functions at the point.
  Map map_at(Size cell, const double* gradients) const;

 private:
  int dim_, vertices_;
  Size size_;
  Matrix<double> corners_;
};

}  // namespace chaosfem
