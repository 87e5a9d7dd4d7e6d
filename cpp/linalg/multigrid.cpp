#include "linalg/multigrid.h"

namespace chaosfem {
namespace {

// Cuts a block from the front of the work space, and moves `work` past it.
Block take_block(double*& work, Size rows, Size columns) {
  const Block block{work, rows, columns};
  work += block.size();
  return block;
}

}  // namespace

void Multigrid::coarsen(std::shared_ptr<const SparseMatrix> prolongation) {
  const SparseMatrix& matrix = *coarsest_;
  require(prolongation->rows == matrix.rows && !coarsest_solver_, "the prolongation does not fit the coarsest level");
  Level level{Smoother(matrix), transposed(*prolongation), prolongation};
  SparseMatrix coarse_matrix = product(level.restriction, product(matrix, *prolongation));
  coarsest_ = std::make_shared<SparseMatrix>(std::move(coarse_matrix));
  levels_.push_back(std::move(level));
}

void Multigrid::apply(ConstBlock right_side, Block solution) const {
  const Size rows = levels_.empty() ? coarsest_->rows : levels_.front().rows();
  const bool shapes_fit = right_side.rows == rows && solution.rows == rows && solution.columns == right_side.columns;
  const bool is_padded = right_side.columns % mode_group == 0;
  const bool are_distinct = right_side.data != solution.data;
  require(coarsest_solver_ && shapes_fit && is_padded && are_distinct, "the blocks do not fit the cycle");

  // A second caller at the same time does not wait for the kept work space, but brings its own.
  const std::unique_lock lock(work_mutex_, std::try_to_lock);
  Buffer<double> own_work;
  Buffer<double>& work = lock.owns_lock() ? work_ : own_work;
  const Size needed = work_size(right_side.columns);
  if (work.size() < needed) {
    work = Buffer<double>();  // freed first, so that the old and the new never take memory together
    work = Buffer<double>(needed);
  }
  cycle(0, right_side, solution, work.data());
}

// Room for the three blocks that cycle() takes on each level.
Size Multigrid::work_size(Size columns) const {
  Size rows = 0;
  for (const Level& level : levels_) rows += level.rows() + 2 * level.coarse_rows();
  return rows * columns;
}

void Multigrid::cycle(std::size_t depth, ConstBlock right_side, Block solution, double* work) const {
  if (depth == levels_.size()) {
    coarsest_solver_->solve(right_side, solution);
    return;
  }
  const Level& level = levels_[depth];
  const Size columns = right_side.columns;
  const Block guess = take_block(work, level.rows(), columns);
  const Block coarse_residual = take_block(work, level.coarse_rows(), columns);
  const Block coarse_correction = take_block(work, level.coarse_rows(), columns);
  const Block residual = solution;  // whose memory is free until the last step

  level.smoother.presmooth(right_side, guess, residual);
  level.restriction.multiply(residual, coarse_residual);
  cycle(depth + 1, coarse_residual, coarse_correction, work);
  level.prolongation->multiply(coarse_correction, guess, /*initial=*/guess.data);
  level.smoother.postsmooth(right_side, guess, solution);
}

}  // namespace chaosfem
