// The map from the reference cell, for one vector of cells.
#pragma once

#include "vector.h"

namespace chaosfem::kernels {
namespace {

template <int D>
struct Frame {
  Vec inverse[D][D];  // d(reference axis) / d(physical axis)
  Vec volume;         // |det J|

  CHAOSFEM_INLINE void move_to(const CellBatch& cells, int lane, int point) {
    if (cells.affine && point > 0) return;
    Vec j[D][D] = {};
    const double* gradients = cells.map_gradients + point * cells.vertices * D;
    for (int v = 1; v < cells.vertices; ++v)
      for (int a = 0; a < D; ++a) {
        const Vec corner = load(cells.corners + (v * D + a) * batch_size + lane);
        for (int r = 0; r < D; ++r) j[a][r] += corner * gradients[v * D + r];
      }
    if constexpr (D == 2) {
      inverse[0][0] = j[1][1], inverse[0][1] = -j[0][1], inverse[1][0] = -j[1][0], inverse[1][1] = j[0][0];
    } else {
      CHAOSFEM_UNROLL
      for (int r = 0; r < 3; ++r) {
        CHAOSFEM_UNROLL
        for (int a = 0; a < 3; ++a)
          inverse[r][a] = j[(a + 1) % 3][(r + 1) % 3] * j[(a + 2) % 3][(r + 2) % 3] -
                          j[(a + 1) % 3][(r + 2) % 3] * j[(a + 2) % 3][(r + 1) % 3];
      }
    }
    Vec determinant = {};
    for (int a = 0; a < D; ++a) determinant += j[a][0] * inverse[0][a];
    const Vec reciprocal = 1 / determinant;
    for (int r = 0; r < D; ++r)
      for (int a = 0; a < D; ++a) inverse[r][a] *= reciprocal;
    volume = determinant < 0 ? -determinant : determinant;
  }

  // to (size - first, D) = factor times the physical gradients of the functions from `first` on
  CHAOSFEM_INLINE void gradients(const Shapes& shapes, int first, int point, Vec factor, Vec* to) const {
    Vec scaled[D][D];
    for (int r = 0; r < D; ++r)
      for (int a = 0; a < D; ++a) scaled[r][a] = factor * inverse[r][a];
    const double* reference = shapes.gradients + (point * shapes.size + first) * D;
    for (int i = shapes.size - first; i > 0; --i, reference += D, to += D)
      for (int a = 0; a < D; ++a) {
        Vec sum = reference[0] * scaled[0][a];
        for (int r = 1; r < D; ++r) sum += reference[r] * scaled[r][a];
        to[a] = sum;
      }
  }
};

}  // namespace
}  // namespace chaosfem::kernels
