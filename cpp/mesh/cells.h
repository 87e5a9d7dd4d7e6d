// The geometry of a mesh's cells, in the batches that the kernels take.
//
// A cell is the image x(ξ) = Σ_v x_v N_v(ξ) of the reference cell. The shape functions N_v of its vertices are linear
// on a simplex, and bilinear or trilinear on a quadrilateral or a hexahedron.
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
  // The rows and columns from `dim` on are zero.
  using Square = std::array<std::array<double, 3>, 3>;
  // The derivative of the map from the reference cell at one point.
  struct Map {
    Square jacobian{};  // [a][r] = d(physical axis a) / d(reference axis r)
    Square inverse{};   // [r][a]
    double determinant = 0;
  };

  // `points` is (points, dim), and `cells` is (cells, vertices).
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
