#include "mesh/cells.h"

#include "kernels/jacobian.h"

namespace chaosfem {
namespace {

template <int D>
Cells::Map map_in(const Cells& cells, Size cell, const double* gradients) {
  const auto corner = [&](int vertex, int axis) { return cells.corner(cell, vertex, axis); };
  const auto jacobian = kernels::Jacobian<D, double>::template of<double>(cells.vertices(), corner, gradients);
  double inverse[D][D];
  Cells::Map map;
  map.determinant = jacobian.invert(inverse);
  for (int row = 0; row < D; ++row) {
    std::copy_n(jacobian.entries[row], D, map.jacobian[row].begin());
    std::copy_n(inverse[row], D, map.inverse[row].begin());
  }
  return map;
}

}  // namespace

Cells::Cells(ConstBlock points, View<const Index> cells)
    : dim_(int(points.columns)), vertices_(int(cells.columns)), size_(cells.rows) {
  require(dim_ >= 1 && dim_ <= 3 && (affine() || vertices_ == 1 << dim_) && size_ > 0, "unknown cell type");
  corners_ = Matrix<double>(batches(), vertices_ * dim_ * batch_size);
  parallel_for(batches(), 256, [&](Size first, Size last) {
    for (Size batch = first; batch < last; ++batch)
      for (int lane = 0; lane < batch_size; ++lane) {
        const Index* cell = cells[std::min(batch * batch_size + lane, size_ - 1)];
        require_in_range({cell, 1, vertices_}, points.rows, "no such vertex");
        for (int v = 0; v < vertices_; ++v)
          for (int a = 0; a < dim_; ++a)
            corners_[batch][(v * dim_ + a) * batch_size + lane] = points[cell[v]][a] - (v ? points[cell[0]][a] : 0);
      }
  });
}

Cells::Map Cells::map_at(Size cell, const double* gradients) const {
  if (dim_ == 1) return map_in<1>(*this, cell, gradients);
  return dim_ == 2 ? map_in<2>(*this, cell, gradients) : map_in<3>(*this, cell, gradients);
}

}  // namespace chaosfem
