// Quadrature rules on cells.
#pragma once

#include <memory>

#include "mesh/cells.h"

namespace chaosfem {

// The sure part of an anisotropic coefficient. At each site, gradients are taken along the columns of a matrix, which
// are orthogonal. A rule may repeat each point, with its weight shared out. Each axis then has a column in one of the
// `copies`, and zeros in the others.
struct Frames {
  ConstBlock values;  // (batches or 1, points * dim * dim * batch_size); without rows, all frames are the identity
  int copies = 1;
};

// The same reference points in every cell of a range of batches. Integrals with a rule run over its range alone,
// and its sites are numbered from the start of that range. Batches keep the numbers that they have in the mesh.
class Rule {
 public:
  // The vertices' shape functions have `values` (points, vertices) and `gradients` (points, vertices * dim).
  Rule(std::shared_ptr<const Cells> cells, BatchRange range, ConstBlock values, ConstBlock gradients,
       const double* weights, Frames frames = {});

  const Cells& cells() const { return *cells_; }
  BatchRange range() const { return range_; }
  int points() const { return int(values_.rows); }
  int copies() const { return copies_; }
  bool has_frames() const { return frames_.rows > 0; }
  Size sites() const { return range_.size() * points() * batch_size; }
  Size first_site(Size batch) const { return (batch - range_.first) * points() * batch_size; }
  const double* weights() const { return weights_.data(); }
  kernels::CellBatch batch(Size number) const;

  struct Site {
    Size cell;
    int point;
  };
  Site site(Size number) const;
  // With frames, the inverse leads to the components of a gradient along them, and the Jacobian to those of a flux.
  Cells::Map map_at(Site site) const;

  // (dim, sites)
  Matrix<double> coordinates() const;
  // Writes weight times |det J| for the sites of one batch, with zero for the copies that fill it up.
  void measure(Size batch, double* measures) const;
  // The same for all sites.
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
