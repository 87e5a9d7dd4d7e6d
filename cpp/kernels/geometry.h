// The geometry at a quadrature point, for one vector of cells.
//
// With J = dx/dξ, the measure is dx = |det J| dξ, and the gradient is grad phi = J⁻ᵀ dphi/dξ. An anisotropic
// coefficient has a frame F (see fem/rule.h), and the kernels then use Fᵀ grad phi in place of grad phi.
#pragma once

#include "jacobian.h"
#include "vector.h"

namespace chaosfem::kernels {
namespace {

template <int D>
CHAOSFEM_INLINE Jacobian<D, PlainVec> jacobian_at(const CellBatch& cells, int lane, int point) {
  const auto corner = [&](int vertex, int axis) -> PlainVec {
    return load(cells.corners + (vertex * D + axis) * batch_size + lane);
  };
  return Jacobian<D, PlainVec>::template of<Real>(cells.vertices, corner,
                                                  cells.map_gradients + point * cells.vertices * D);
}

// What takes gradients and weights from the reference cell to the physical one, at one point.
template <int D>
struct Frame {
  PlainVec inverse[D][D];  // J⁻¹, or J⁻¹ F, as [reference axis][physical axis]
  Vec volume;              // |det J|

  // The points of a cell must be visited from the first on, since an affine cell keeps the values of that one.
  CHAOSFEM_INLINE void move_to(const CellBatch& cells, int lane, int point) {
    if (cells.affine && point > 0 && !cells.frames) return;
    volume = magnitude(jacobian_at<D>(cells, lane, point).invert(inverse));
    if (cells.frames) turn(cells.frames + point * D * D * batch_size + lane);
  }

  // inverse = inverse F, for the `frame` F (D, D, batch_size)
  CHAOSFEM_INLINE void turn(const double* frame) {
    for (int r = 0; r < D; ++r) {
      PlainVec row[D] = {};
      for (int a = 0; a < D; ++a)
        for (int b = 0; b < D; ++b) row[b] += inverse[r][a] * load(frame + (a * D + b) * batch_size);
      for (int b = 0; b < D; ++b) inverse[r][b] = row[b];
    }
  }

  // to (size - first, D) = factor times the physical gradients of the functions from `first` on
  CHAOSFEM_INLINE void gradients(const Shapes& shapes, int first, int point, Vec factor, Vec* to) const {
    Vec scaled[D][D];
    for (int r = 0; r < D; ++r)
      for (int a = 0; a < D; ++a) scaled[r][a] = factor * inverse[r][a];
    const double* reference = shapes.gradients + (point * shapes.size + first) * D;
    for (int i = shapes.size - first; i > 0; --i, reference += D, to += D)
      for (int a = 0; a < D; ++a) {
        Vec sum = Real(reference[0]) * scaled[0][a];
        for (int r = 1; r < D; ++r) sum += Real(reference[r]) * scaled[r][a];
        to[a] = sum;
      }
  }
};

// measures (points, batch_size) = weights |det J|
template <int D>
void q_point_measures_in(const CellBatch& cells, const double* weights, double* measures) {
  for (int lane = 0; lane < batch_size; lane += lanes) {
    Vec volume = {};
    for (int point = 0; point < cells.points; ++point) {
      if (point == 0 || !cells.affine) volume = magnitude(jacobian_at<D>(cells, lane, point).determinant());
      store(measures + point * batch_size + lane, Real(weights[point]) * volume);
    }
  }
}

inline void q_point_measures(const CellBatch& cells, const double* weights, double* measures) {
  if (cells.dim == 1) return q_point_measures_in<1>(cells, weights, measures);
  (cells.dim == 2 ? q_point_measures_in<2> : q_point_measures_in<3>)(cells, weights, measures);
}

}  // namespace
}  // namespace chaosfem::kernels
