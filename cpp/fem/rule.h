// Quadrature on the cells of a mesh, with the reference points ξ_p and their weights w_p:
//
//   ∫ f dx ≈ Σ_cells Σ_p w_p |det J(ξ_p)| f(x(ξ_p)).
//
// An array (q_points) has a value for each point of each cell, laid out as (batches, points, batch_size).
#pragma once

#include <memory>

#include "mesh/cells.h"

namespace chaosfem {

// The deterministic part of an anisotropic coefficient T = t F Fᵀ, where t is a random scalar. The *frame* F has
// orthogonal columns along the principal axes. Gradients are replaced by Fᵀ grad u, so that the kernels only meet t.
//
// If the axes have different random factors, the rule repeats each point, and shares its weight among the `copies`.
// T is then the average of their t F Fᵀ. Each axis has its column in one copy's frame, and zeros in the others.
struct Frames {
  ConstBlock values;  // (batches or 1, points * dim * dim * batch_size); without rows, all frames are the identity
  int copies = 1;
};

// The same reference points in every cell of a range of batches. Integrals with a rule run over its range alone, and
// its q_points are numbered from the start of that range. Batches keep the numbers that they have in the mesh.
class Rule {
 public:
  // The vertices' shape functions have `values` (points, vertices) and `gradients` (points, vertices * dim).
  // `weights` is (points).
  Rule(std::shared_ptr<const Cells> cells, BatchRange range, ConstBlock values, ConstBlock gradients,
       const double* weights, Frames frames = {});

  const Cells& cells() const { return *cells_; }
  BatchRange range() const { return range_; }
  int points() const { return int(values_.rows); }
  int copies() const { return copies_; }
  bool has_frames() const { return frames_.rows > 0; }
  Size q_points() const { return range_.size() * points() * batch_size; }
  Size first_q_point(Size batch) const { return (batch - range_.first) * points() * batch_size; }
  const double* weights() const { return weights_.data(); }
  kernels::CellBatch batch(Size number) const;

  // A quadrature point, as its cell in the mesh and its number within that cell.
  struct QPoint {
    Size cell;
    int point;
  };
  QPoint q_point(Size number) const;
  // The Jacobian J at a point. With a frame, the `inverse` is J⁻¹ F, which takes reference gradients to Fᵀ grad u. The
  // `jacobian` is F⁺ J times the copies, with the pseudo-inverse F⁺, and gives the components of a flux along F.
  Cells::Map map_at(QPoint q_point) const;

  // (dim, q_points): x(ξ_p)
  Matrix<double> coordinates() const;
  // Sets `measures` (points, batch_size) to w_p |det J| on one batch. The lanes beyond the last cell get zero.
  void measure(Size batch, double* measures) const;
  // (q_points): the same on all batches.
  Buffer<double> measures() const;

 private:
  const double* frames_of(Size batch) const;

  std::shared_ptr<const Cells> cells_;
  BatchRange range_;
  Matrix<double> values_, gradients_;
  Buffer<double> weights_;
  Matrix<double> frames_;
  int copies_;
};

}  // namespace chaosfem
