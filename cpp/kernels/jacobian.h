// The Jacobian of the map x(ξ) = Σ_v x_v N_v(ξ) from the reference cell, for one cell or for a vector of them:
//
//   J[a][r] = dx_a/dξ_r = Σ_{v > 0} (x_v - x_0)_a dN_v/dξ_r.
//
// The vertices' shape functions N_v sum to one, so x_0 drops out. The inverse is found by cofactors.
#pragma once

namespace chaosfem::kernels {
// Each instruction set must have its own copy.
namespace {

// J in D dimensions, with entries of the type T.
template <int D, class T>
struct Jacobian {
  T entries[D][D] = {};

  // corner(v, a) is vertex v relative to the first one. `gradients` (vertices, D) are those of the vertices' shape
  // functions on the reference cell. They are converted to `Scalar`, the type of one lane.
  template <class Scalar, class Corner>
  __attribute__((always_inline)) static Jacobian of(int vertices, Corner corner, const double* gradients) {
    Jacobian jacobian;
    for (int v = 1; v < vertices; ++v)
      for (int a = 0; a < D; ++a) {
        const T coordinate = corner(v, a);
        for (int r = 0; r < D; ++r) jacobian.entries[a][r] += coordinate * Scalar(gradients[v * D + r]);
      }
    return jacobian;
  }

  // det J times the entry (r, a) of the inverse.
  __attribute__((always_inline)) T cofactor(int r, int a) const {
    if constexpr (D == 1) {
      return T{} + 1;
    } else if constexpr (D == 2) {
      return r == a ? entries[1 - a][1 - r] : -entries[1 - a][1 - r];
    } else {
      const T* next = entries[(a + 1) % 3];
      const T* last = entries[(a + 2) % 3];
      return next[(r + 1) % 3] * last[(r + 2) % 3] - next[(r + 2) % 3] * last[(r + 1) % 3];
    }
  }

  __attribute__((always_inline)) T determinant() const {
    T sum = {};
#pragma GCC unroll 3
    for (int a = 0; a < D; ++a) sum += entries[a][0] * cofactor(0, a);
    return sum;
  }

  // Writes inverse[r][a] = d(reference axis r) / d(physical axis a), and returns det J.
  __attribute__((always_inline)) T invert(T (&inverse)[D][D]) const {
    const T volume = determinant();
    const T reciprocal = 1 / volume;
#pragma GCC unroll 3
    for (int r = 0; r < D; ++r) {
#pragma GCC unroll 3
      for (int a = 0; a < D; ++a) inverse[r][a] = cofactor(r, a) * reciprocal;
    }
    return volume;
  }
};

}  // namespace
}  // namespace chaosfem::kernels
