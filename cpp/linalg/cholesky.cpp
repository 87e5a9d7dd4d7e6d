#include "linalg/cholesky.h"

#include <Eigen/SparseCholesky>

#include "base/dispatch.h"

namespace chaosfem {

Cholesky::Cholesky(const SparseMatrix& matrix) : inverse_diagonal_(matrix.rows) {
  const Size size = matrix.rows;
  require(matrix.columns == size, "the matrix must be square");
  if (size == 0) return;
  const std::vector<Index> starts(matrix.starts.data(), matrix.starts.data() + size + 1);
  const Eigen::SparseMatrix<double> copy = Eigen::Map<const Eigen::SparseMatrix<double>>(
      size, size, matrix.nonzeros(), starts.data(), matrix.indices.data(), matrix.values.data());
  const Eigen::SimplicialLLT<Eigen::SparseMatrix<double>> factorisation(copy);
  if (factorisation.info() != Eigen::Success) throw std::domain_error("the stiffness matrix is not positive definite");
  new_row_ = Buffer<Index>(factorisation.permutationP().indices().data(), size);

  // Each column of the factor starts with its diagonal entry.
  const Eigen::SparseMatrix<double>& factor = factorisation.matrixL().nestedExpression();
  const Size count = factor.nonZeros() - size;
  upper_ = {size, size, Buffer<Size>(size + 1), Buffer<Index>(count), Buffer<double>(count)};
  Size next = upper_.starts[0] = 0;
  for (Size column = 0; column < size; ++column) {
    Eigen::SparseMatrix<double>::InnerIterator entry(factor, column);
    inverse_diagonal_[column] = 1 / entry.value();
    while (++entry) upper_.indices[next] = entry.index(), upper_.values[next++] = -entry.value();
    upper_.starts[column + 1] = next;
  }
  lower_ = transposed(upper_);
}

void Cholesky::solve(ConstBlock right_side, Block solution) const {
  const Size size = inverse_diagonal_.size(), groups = right_side.columns / mode_group;
  require(right_side.rows == size && solution.rows == size && solution.columns == right_side.columns &&
              right_side.columns % mode_group == 0,
          "the blocks do not fit the matrix");
  if (size == 0 || groups == 0) return;
  // Threads take strips of modes, each in a permuted copy of its own.
  constexpr Size widest = 8;
  const Size threads = lower_.nonzeros() * groups < 10000 ? 1 : thread_count();
  const Size strips = (groups + widest * threads - 1) / (widest * threads) * threads,
             grain = (groups + strips - 1) / strips;
  parallel_workers(groups, grain, [&] {
    return [&, work = Buffer<double>(size * grain * mode_group)](Size first, Size last) mutable {
      const Size offset = first * mode_group, width = (last - first) * mode_group;
      for (Size row = 0; row < size; ++row) std::copy_n(right_side[row] + offset, width, &work[new_row_[row] * width]);
      kernels::RowTask task{lower_.view(), work.data(), work.data(), inverse_diagonal_.data(), work.data(), width};
      kernel().combine_rows(task, 0, size, 1);
      task.matrix = upper_.view();
      kernel().combine_rows(task, size - 1, -1, -1);
      for (Size row = 0; row < size; ++row) std::copy_n(&work[new_row_[row] * width], width, solution[row] + offset);
    };
  });
}

}  // namespace chaosfem
