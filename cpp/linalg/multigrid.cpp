#include "linalg/multigrid.h"

#include <cmath>

#include "base/dispatch.h"

namespace chaosfem {

void Multigrid::coarsen(std::shared_ptr<const SparseMatrix> prolongation) {
  const SparseMatrix& matrix = *coarsest_;
  const Size size = matrix.rows;
  require(prolongation->rows == size && !direct_, "the prolongation does not fit the coarsest level");
  int shift = 8;
  while (shift < 12 && size >> shift > 16) ++shift;
  const auto same_run = [shift](Size row, Index column) { return row >> shift == column >> shift; };

  // M + M^T - A must be positive definite, so the diagonal grows where a row has much outside its run.
  Level level{Size(1) << shift, Buffer<double>(size), {}, {}, {}, {}, transposed(*prolongation), prolongation};
  Buffer<double> growth(size);
  parallel_for(size, 1024, [&](Size first, Size last) {
    for (Size row = first; row < last; ++row) {
      double diagonal = 0, outside = 0;
      for (Size k = matrix.starts[row]; k < matrix.starts[row + 1]; ++k) {
        if (matrix.indices[k] == row) diagonal = matrix.values[k];
        if (!same_run(row, matrix.indices[k])) outside += std::abs(matrix.values[k]);
      }
      if (!(diagonal > 0)) throw std::domain_error("the stiffness matrix is not positive definite");
      growth[row] = std::max(0.0, 0.75 * outside - 0.5 * diagonal);
      level.inverse_diagonal[row] = 1 / (diagonal + growth[row]);
    }
  });
  const auto split = [&](bool transpose, SparseMatrix& triangle, SparseMatrix& rest) {
    const auto in_triangle = [&](Size row, Index column) {
      return same_run(row, column) && (transpose ? column > row : column < row);
    };
    triangle = select_entries(matrix, size, size, [&](Size row, Index column, Size k) {
      return in_triangle(row, column) ? -matrix.values[k] : 0;
    });
    rest = select_entries(matrix, size, size, [&](Size row, Index column, Size k) {
      return row == column ? growth[row] : in_triangle(row, column) ? 0 : -matrix.values[k];
    });
  };
  split(false, level.lower, level.rest);
  split(true, level.lower_transposed, level.rest_transposed);
  coarsest_ = std::make_shared<SparseMatrix>(product(level.restriction, product(matrix, *prolongation)));
  levels_.push_back(std::move(level));
}

void Multigrid::apply(ConstBlock right_side, Block solution) const {
  const Size size = levels_.empty() ? coarsest_->rows : levels_[0].lower.rows;
  require(direct_ && right_side.rows == size && solution.rows == size && solution.columns == right_side.columns &&
              right_side.columns % mode_group == 0 && right_side.data != solution.data,
          "the blocks do not fit the cycle");
  Size needed = 0;
  for (const Level& level : levels_) needed += (level.lower.rows + 2 * level.restriction.rows) * right_side.columns;
  // The work space is kept between calls; a second caller at the same time brings its own.
  const std::unique_lock lock(work_lock_, std::try_to_lock);
  Buffer<double> own;
  Buffer<double>& work = lock ? work_ : own;
  if (work.size() < needed) work = Buffer<double>(), work = Buffer<double>(needed);
  cycle(0, right_side, solution, work.data());
}

void Multigrid::cycle(std::size_t depth, ConstBlock right_side, Block solution, double* work) const {
  if (depth == levels_.size()) return direct_->solve(right_side, solution);
  const Level& level = levels_[depth];
  const Size size = right_side.rows, coarse_size = level.restriction.rows, width = right_side.columns;
  const Block smoothed{work, size, width}, coarse_side{smoothed[size], coarse_size, width};
  const Block coarse_solution{coarse_side[coarse_size], coarse_size, width};
  const double* scale = level.inverse_diagonal.data();

  parallel_for(size, level.run, [&](Size first, Size last) {
    kernel().combine_rows({level.lower.view(), smoothed.data, right_side.data, scale, smoothed.data, width}, first,
                          last, 1);
  });
  // M x = b, so the residual is -N x. The solution's memory holds it for now.
  level.rest.multiply(smoothed, solution);
  level.restriction.multiply(solution, coarse_side);
  cycle(depth + 1, coarse_side, coarse_solution, coarse_solution[coarse_size]);
  level.prolongation->multiply(coarse_solution, smoothed, smoothed.data);
  parallel_for(size, level.run, [&](Size first, Size last) {
    // In pieces small enough to stay in cache between the two passes.
    for (Size end = last; end > first; end -= 64) {
      const Size begin = std::max(first, end - 64);
      kernel().combine_rows(
          {level.rest_transposed.view(), smoothed.data, right_side.data, nullptr, solution.data, width}, end - 1,
          begin - 1, -1);
      kernel().combine_rows({level.lower_transposed.view(), solution.data, solution.data, scale, solution.data, width},
                            end - 1, begin - 1, -1);
    }
  });
}

}  // namespace chaosfem
