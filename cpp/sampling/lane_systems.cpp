#include "sampling/lane_systems.h"

#include <limits>

#include "base/dispatch.h"

namespace chaosfem {
namespace {

void require_lanes(ConstBlock block, Size least_rows) {
  require(block.columns == batch_size && block.rows >= least_rows, "a lane block has the wrong shape");
}

}  // namespace

Matrix<double> field_draws(const kernels::FieldDraws& field, Size points) {
  Matrix<double> values(points, batch_size);
  kernel().field_draws(field, points, values[0]);
  return values;
}

Matrix<double> by_draw(ConstBlock block, const Index* rows, Size count, const double* offsets) {
  require_lanes(block, 0);
  Matrix<double> values(batch_size, count);
  for (Size k = 0; k < count; ++k) {
    require(rows[k] < block.rows, "a row is beyond the block");
    for (int draw = 0; draw < batch_size; ++draw)
      values[draw][k] = rows[k] < 0 ? 0 : block[rows[k]][draw] + offsets[draw];
  }
  return values;
}

LaneAssembly::LaneAssembly(const Basis& basis, const SparseMatrix& pattern)
    : basis_(basis.rule, basis.dofs, basis.gradients.view(), basis.sums_to_one),
      lower_(pattern),
      positions_(basis.dofs->cells(), basis.dofs->functions() * (basis.dofs->functions() - 1) / 2) {
  const DofMap& dofs = *basis.dofs;
  require(pattern.rows == dofs.size(), "the pattern does not fit the basis");
  require(basis.rule->range().size() == basis.rule->cells().batches(), "draws need the whole mesh");
  parallel_for(dofs.cells(), grain_for(8 * positions_.columns), [&](Size first, Size last) {
    for (Size cell = first; cell < last; ++cell) {
      Index* position = positions_[cell];
      for (int i = 1; i < dofs.functions(); ++i)
        for (int j = 0; j < i; ++j) *position++ = lower_.find(dofs[cell][i], dofs[cell][j]);
    }
  });
}

Matrix<double> LaneAssembly::stiffness(ConstBlock coefficient, double* lowest) const {
  const Rule& rule = *basis_.rule;
  require_lanes(coefficient, rule.q_points());
  Matrix<double> couplings(Size(lower_.columns.size()), batch_size);
  std::fill_n(couplings[0], couplings.values.size(), 0.0);
  std::fill_n(lowest, batch_size, std::numeric_limits<double>::infinity());

  Workspace workspace;
  for (Size batch = 0; batch < rule.range().size(); ++batch) {
    const Size first = batch * batch_size;
    const int count = int(std::min<Size>(batch_size, positions_.rows - first));
    const kernels::CellTask task{rule.batch(batch), basis_.shapes(), nullptr};
    const kernels::StiffnessDraws draws{count,        rule.weights(), coefficient.data, positions_[first],
                                        couplings[0], lowest};
    workspace.run([&](kernels::Scratch scratch) { return kernel().stiffness_draws(task, draws, scratch); });
  }
  return couplings;
}

Matrix<double> LaneAssembly::product(ConstBlock couplings, ConstBlock ground, ConstBlock x) const {
  const Size rows = basis_.dofs->size();
  require_lanes(couplings, Size(lower_.columns.size()));
  require_lanes(ground, rows);
  require_lanes(x, rows);
  Matrix<double> image(rows, batch_size);
  kernel().lane_product({rows, lower_.starts.data(), lower_.columns.data(), couplings.data, ground.data}, x.data,
                        image[0]);
  return image;
}

LaneSolver::LaneSolver(std::vector<Sparse> patterns, std::vector<Sparse> prolongations, const Index* order, double rtol,
                       int most_iterations)
    : patterns_(std::move(patterns)), prolongations_(std::move(prolongations)), fronts_(*patterns_.back(), order) {
  const int depth = int(prolongations_.size());
  require(int(patterns_.size()) == depth + 1 && depth <= kernels::deepest_coarsening, "the grids do not fit");
  for (const Sparse& pattern : patterns_) lower_.emplace_back(*pattern);

  transfers_.reserve(depth);
  for (int fine = 0; fine < depth; ++fine) {
    const SparseMatrix& prolongation = *prolongations_[fine];
    const SparseMatrix& coarse = *patterns_[fine + 1];
    const LowerPattern& lower = lower_[fine + 1];
    require(prolongation.rows == patterns_[fine]->rows && prolongation.columns == coarse.rows &&
                coarse.rows <= prolongation.rows,
            "a prolongation does not fit its grids");
    Transfer& transfer = transfers_.emplace_back(Transfer{transposed(prolongation), {}});
    for (Index row = 0; row < coarse.rows; ++row)
      for (Size k = coarse.starts[row]; k < coarse.starts[row + 1]; ++k)
        transfer.places.push_back(lower.place(row, coarse.indices[k]));
    coarsenings_.push_back({prolongation.view(), transfer.restriction.view(), coarse.rows, lower.starts.data(),
                            lower.columns.data(), coarse.starts.data(), coarse.indices.data(), transfer.places.data()});
  }
  view_ = {depth, coarsenings_.data(), fronts_.view(), rtol, most_iterations};
}

kernels::LaneMatrix LaneSolver::matrix(const double* couplings, const double* ground) const {
  return {patterns_[0]->rows, lower_[0].starts.data(), lower_[0].columns.data(), couplings, ground};
}

Size LaneSolver::bytes() const {
  return kernel().solve_draws(view_, matrix(nullptr, nullptr), nullptr, nullptr, nullptr, {nullptr, -1});
}

void LaneSolver::solve(ConstBlock couplings, ConstBlock ground, ConstBlock right_side, Block solution,
                       int* iterations) const {
  require_lanes(couplings, Size(lower_[0].columns.size()));
  for (const ConstBlock block : {ground, right_side, ConstBlock(solution)}) require_lanes(block, patterns_[0]->rows);
  std::fill_n(iterations, batch_size, 0);
  Workspace().run([&](kernels::Scratch scratch) {
    return kernel().solve_draws(view_, matrix(couplings.data, ground.data), right_side.data, solution.data, iterations,
                                scratch);
  });
}

}  // namespace chaosfem
