// A symmetric multigrid V-cycle for all modes at once.
//
// A level with the matrix A and the prolongation P has the Galerkin matrix P^T A P on the level below. The cycle
// smooths once, corrects from the level below, and smooths once more. On the coarsest level it solves exactly.
//
// To set it up, call coarsen() with each prolongation, the finest first, and then factorise().
#pragma once

#include <memory>
#include <mutex>

#include "linalg/cholesky.h"
#include "linalg/smoother.h"

namespace chaosfem {

class Multigrid {
 public:
  // The matrix is symmetric and positive definite.
  explicit Multigrid(std::shared_ptr<const SparseMatrix> matrix) : coarsest_(std::move(matrix)) {}

  // The matrix of the coarsest level so far.
  const std::shared_ptr<const SparseMatrix>& coarsest() const { return coarsest_; }
  // The number of levels, with the coarsest.
  Size levels() const { return Size(levels_.size()) + 1; }

  // Adds a level below the coarsest. The prolongation is (rows of the coarsest, rows of the new level).
  void coarsen(std::shared_ptr<const SparseMatrix> prolongation);
  // Ends the coarsening. Without any, the cycle is an exact solve.
  void factorise() { coarsest_solver_ = std::make_unique<Cholesky>(*coarsest_); }

  // One cycle from zero for A solution = right_side. The two blocks are distinct, and (rows of A, padded modes).
  void apply(ConstBlock right_side, Block solution) const;

 private:
  // A level above the coarsest.
  struct Level {
    Smoother smoother;
    SparseMatrix restriction;  // P^T
    std::shared_ptr<const SparseMatrix> prolongation;

    Size rows() const { return smoother.rows(); }
    Size coarse_rows() const { return restriction.rows; }
  };

  Size work_size(Size columns) const;
  void cycle(std::size_t depth, ConstBlock right_side, Block solution, double* work) const;

  std::vector<Level> levels_;  // the finest first
  std::shared_ptr<const SparseMatrix> coarsest_;
  std::unique_ptr<Cholesky> coarsest_solver_;
  mutable Buffer<double> work_;  // kept between calls, for whoever holds the mutex
  mutable std::mutex work_mutex_;
};

}  // namespace chaosfem
