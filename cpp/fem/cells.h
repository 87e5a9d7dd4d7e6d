// Cells in batches, quadrature rules on them, and the numbering of functions over them.
#pragma once

#include <memory>
#include <vector>

#include "base/buffer.h"
#include "base/parallel.h"

namespace chaosfem {

// Vertex coordinates, laid out for the kernels. The last batch is filled up with copies of the last cell.
class Cells {
 public:
  Cells(ConstBlock points, View<const Index> cells);

  int dim() const { return dim_; }
  int vertices() const { return vertices_; }
  bool affine() const { return vertices_ == dim_ + 1; }
  Size size() const { return size_; }
  Size batches() const { return (size_ + batch_size - 1) / batch_size; }
  // (vertices, dim, batch_size): the first vertex, and then the others relative to it
  const double* corners(Size batch) const { return corners_[batch]; }
  double corner(Size cell, int vertex, int axis) const {
    return corners_[cell / batch_size][(vertex * dim_ + axis) * batch_size + cell % batch_size];
  }

 private:
  int dim_, vertices_;
  Size size_;
  Matrix<double> corners_;
};

// The same reference points in every cell.
class Rule {
 public:
  // The vertices' shape functions have `values` (points, vertices) and `gradients` (points, vertices * dim).
  Rule(std::shared_ptr<const Cells> cells, ConstBlock values, ConstBlock gradients, const double* weights);

  const Cells& cells() const { return *cells_; }
  int points() const { return int(values_.rows); }
  Size sites() const { return cells_->batches() * points() * batch_size; }
  const double* weights() const { return weights_.data(); }
  kernels::CellBatch batch(Size number) const;

  // (dim, sites)
  Matrix<double> coordinates() const;
  // Writes weight times |det J| for the sites of one batch, with zero for the copies that fill it up.
  void measure(Size batch, double* measures) const;

 private:
  std::shared_ptr<const Cells> cells_;
  Matrix<double> values_, gradients_;
  Buffer<double> weights_;
};

// The global number of each function of each cell.
//
// A number belongs to the first batch that has it. A thread writes only to what its own batches own, and
// repeats the few later batches that reach into them. So sums keep one order whatever the threads.
class DofMap {
 public:
  DofMap(View<const Index> dofs, Size count);

  int functions() const { return int(dofs_.columns); }
  Size cells() const { return dofs_.rows; }
  Size size() const { return owners_.size(); }
  const Index* operator[](Size cell) const { return dofs_[cell]; }

  struct Share {
    const DofMap& map;
    Size first, last;
    bool owns(Index dof) const { return map.owners_[dof] >= first && map.owners_[dof] < last; }
    bool is_first_visit(Index dof, Size batch) const { return map.owners_[dof] == batch; }
  };

  // Calls worker(share, batch) for every batch that reaches a thread's share, with a make_worker() per
  // thread.
  template <class MakeWorker>
  void for_each_share(Size batch_cost, MakeWorker make_worker) const {
    const Size batches = earliest_owners_.size(), grain = grain_for(batch_cost);
    const int parts = int(std::clamp<Size>(batches / std::max<Size>(grain, 2), 1, thread_count()));
    const std::vector<Size> bounds = balanced_bounds(parts);
    parallel_parts(parts, [&](int part) {
      const Share share{*this, bounds[part], bounds[part + 1]};
      auto worker = make_worker();
      for (Size batch = share.first, done = 0; batch < batches; ++batch) {
        if (batch >= share.last && !reaches(batch, share)) continue;
        if (++done % grain == 0) poll_interrupt();
        worker(share, batch);
      }
    });
  }

  // Points `rows` (functions, batch_size) into a block. Numbers beyond the block read `zeros`.
  void point_at(Size batch, ConstBlock block, const double* zeros, const double** rows) const;

 private:
  bool reaches(Size batch, const Share& share) const;
  std::vector<Size> balanced_bounds(int parts) const;

  Matrix<Index> dofs_;
  Buffer<Index> owners_, earliest_owners_;
};

// Functions on the cells, tabulated on a rule.
struct Basis {
  Basis(std::shared_ptr<const Rule> on, std::shared_ptr<const DofMap> numbering, ConstBlock reference_gradients,
        bool partition_of_unity);

  std::shared_ptr<const Rule> rule;
  std::shared_ptr<const DofMap> dofs;
  Matrix<double> gradients;  // (points, functions * dim)
  bool sums_to_one;

  kernels::Shapes shapes() const { return {dofs->functions(), sums_to_one, gradients.values.data()}; }
};

}  // namespace chaosfem
