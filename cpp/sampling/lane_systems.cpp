#include "sampling/lane_systems.h"

#include <limits>
#include <numeric>

#include "base/dispatch.h"
#include "linalg/blocks.h"

namespace chaosfem {
namespace {

void require_lanes(ConstBlock block, Size least_rows) {
  require(block.columns == batch_size && block.rows >= least_rows, "a lane block has the wrong shape");
}

// A power of two, so that most numbers of threads get equal shares.
Size run_count(Size rows) {
  // Shorter runs keep more threads busy, and smooth less well.
  constexpr Size shortest_run = 2048;
  Size count = 1;
  while (count < kernels::most_runs && rows / (2 * count) >= shortest_run) count *= 2;
  return count;
}

kernels::Threads threads() {
  const auto start = [](int count, void (*body)(const void*, int), const void* context) {
    parallel_parts(count, [&](int part) { body(context, part); });
  };
  return {thread_count(), start};
}

}  // namespace

Matrix<double> field_draws(const kernels::FieldDraws& field, Size points) {
  Matrix<double> values(points, batch_size);
  parallel_for(points, grain_for(4 + field.parameters / 4),
               [&](Size first, Size last) { kernel().field_draws(field, first, last, values[0]); });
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
  fill_zero(couplings.view());

  // A thread adds to the rows of the lower triangle whose functions it owns.
  const DofMap& dofs = *basis_.dofs;
  const bool is_shared = thread_count() > 1;
  Matrix<double> lowest_by_thread(thread_count(), batch_size);
  std::fill_n(lowest_by_thread[0], lowest_by_thread.values.size(), std::numeric_limits<double>::infinity());
  std::atomic<int> workers{0};
  dofs.for_each_share(rule.range(), 8 * batch_size * positions_.columns, [&] {
    return [&, own_lowest = lowest_by_thread[workers++], owned = Matrix<Index>(batch_size, positions_.columns),
            workspace = Workspace()](const DofMap::Share& share, Size batch) mutable {
      const Size first = batch * batch_size;
      const int count = int(std::min<Size>(batch_size, positions_.rows - first));
      for (int cell = 0; is_shared && cell < count; ++cell) {
        const Index* const nodes = dofs[first + cell];
        for (int i = 1, pair = 0; i < dofs.functions(); ++i)
          for (int j = 0; j < i; ++j, ++pair)
            owned[cell][pair] = share.owns(std::max(nodes[i], nodes[j])) ? positions_[first + cell][pair] : -1;
      }
      const kernels::CellTask task{rule.batch(batch), basis_.shapes(), nullptr};
      const kernels::StiffnessDraws draws{
          count, rule.weights(), coefficient.data, is_shared ? owned[0] : positions_[first], couplings[0], own_lowest};
      workspace.run([&](kernels::Scratch scratch) { return kernel().stiffness_draws(task, draws, scratch); });
    };
  });
  for (int draw = 0; draw < batch_size; ++draw) {
    lowest[draw] = lowest_by_thread[0][draw];
    for (int worker = 1; worker < workers; ++worker)
      lowest[draw] = std::min(lowest[draw], lowest_by_thread[worker][draw]);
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

void LaneAssembly::add_water_table(ConstBlock couplings, ConstBlock heads, ConstBlock bottoms, ConstBlock tops,
                                   Size free, Block residual, Block lower, Block upper) const {
  const Size rows = basis_.dofs->size();
  for (const ConstBlock block : {couplings, ConstBlock(lower), ConstBlock(upper)})
    require_lanes(block, Size(lower_.columns.size()));
  for (const ConstBlock block : {heads, bottoms, tops, ConstBlock(residual)}) require_lanes(block, rows);
  const kernels::LaneMatrix matrix{rows, lower_.starts.data(), lower_.columns.data(), couplings.data, nullptr};
  kernel().water_table_flows({matrix, heads.data, bottoms.data, tops.data, free}, {lower.data, upper.data, nullptr},
                             residual.data);
}

Matrix<double> LaneAssembly::coefficient_slopes(Block couplings) const {
  const Rule& rule = *basis_.rule;
  require_lanes(couplings, Size(lower_.columns.size()));
  Matrix<double> slopes(rule.q_points(), batch_size);
  // The points that fill the last batch belong to no cell.
  const Size per_batch = rule.points() * batch_size;
  std::fill_n(slopes[rule.q_points() - per_batch], per_batch * batch_size, 0.0);
  Matrix<double> unused(1, batch_size);
  fill_zero(unused.view());
  Workspace workspace;
  for (Size first = 0; first < positions_.rows; first += batch_size) {
    const kernels::CellTask task{rule.batch(first / batch_size), basis_.shapes(), nullptr};
    const int count = int(std::min<Size>(batch_size, positions_.rows - first));
    const kernels::StiffnessDraws draws{count,          rule.weights(), nullptr,  positions_[first],
                                        couplings.data, unused[0],      slopes[0]};
    workspace.run([&](kernels::Scratch scratch) { return kernel().stiffness_draws(task, draws, scratch); });
  }
  return slopes;
}

void LaneAssembly::add_coupling_slopes(ConstBlock dual, ConstBlock u, Block slopes) const {
  const Size rows = basis_.dofs->size();
  for (const ConstBlock block : {dual, u}) require_lanes(block, rows);
  require_lanes(slopes, Size(lower_.columns.size()));
  kernel().add_coupling_slopes({rows, lower_.starts.data(), lower_.columns.data(), nullptr, nullptr}, dual.data, u.data,
                               slopes.data);
}

void LaneAssembly::add_water_table_slopes(ConstBlock couplings, ConstBlock heads, ConstBlock bottoms, ConstBlock tops,
                                          Size free, ConstBlock dual, Block of_couplings, Block of_bottoms,
                                          Block of_tops) const {
  const Size rows = basis_.dofs->size();
  for (const ConstBlock block : {couplings, ConstBlock(of_couplings)})
    require_lanes(block, Size(lower_.columns.size()));
  for (const ConstBlock block : {heads, bottoms, tops, dual, ConstBlock(of_bottoms), ConstBlock(of_tops)})
    require_lanes(block, rows);
  const kernels::LaneMatrix matrix{rows, lower_.starts.data(), lower_.columns.data(), couplings.data, nullptr};
  kernel().water_table_slopes({matrix, heads.data, bottoms.data, tops.data, free},
                              {dual.data, of_couplings.data, of_bottoms.data, of_tops.data});
}

LaneSolver::Runs::Runs(const LowerPattern& lower, Size count) : crossing_starts(count + 1, 0) {
  const Index rows = Index(lower.starts.size() - 1);
  const Index length = Index(chunk_count(rows, count));
  for (Index row = 0; row < rows; ++row) {
    Size k = lower.starts[row];
    for (; k < lower.starts[row + 1] && lower.columns[k] < row / length * length; ++k) {
      ++crossing_starts[row / length + 1];
      ++crossing_starts[lower.columns[k] / length + 1];
    }
    inner_starts.push_back(k);
  }
  std::partial_sum(crossing_starts.begin(), crossing_starts.end(), crossing_starts.begin());
  crossings.resize(crossing_starts.back());
  List<Size> next = crossing_starts;
  for (Index row = 0; row < rows; ++row)
    for (Index k = Index(lower.starts[row]); k < inner_starts[row]; ++k) {
      const Index column = lower.columns[k];
      crossings[next[row / length]++] = {row, column, k};
      crossings[next[column / length]++] = {column, row, k};
    }
}

LaneSolver::LaneSolver(std::vector<Sparse> patterns, std::vector<Sparse> prolongations, const Index* order,
                       int most_iterations, bool is_shared)
    : patterns_(std::move(patterns)), prolongations_(std::move(prolongations)), fronts_(*patterns_.back(), order) {
  const int depth = int(prolongations_.size());
  require(int(patterns_.size()) == depth + 1 && depth <= kernels::deepest_coarsening, "the grids do not fit");
  for (const Sparse& pattern : patterns_) lower_.emplace_back(*pattern);

  transfers_.reserve(depth);
  runs_.reserve(depth);
  for (int fine = 0; fine < depth; ++fine) {
    const SparseMatrix& prolongation = *prolongations_[fine];
    const SparseMatrix& coarse = *patterns_[fine + 1];
    const LowerPattern& lower = lower_[fine + 1];
    require(prolongation.rows == patterns_[fine]->rows && prolongation.columns == coarse.rows &&
                coarse.rows <= prolongation.rows,
            "a prolongation does not fit its grids");
    Transfer& transfer = transfers_.emplace_back(Transfer{transposed(prolongation), List<Index>(coarse.nonzeros())});
    const Index couplings = Index(lower.columns.size());
    require(coarse.nonzeros() == 2 * Size(couplings) + coarse.rows, "a pattern is not symmetric, or lacks a diagonal");
    parallel_for(coarse.rows, grain_for(256), [&](Size first, Size last) {
      for (Index row = Index(first); row < last; ++row)
        for (Size k = coarse.starts[row]; k < coarse.starts[row + 1]; ++k) {
          const Index column = coarse.indices[k];
          transfer.places[k] =
              column == row ? 2 * couplings + row : lower.place(row, column) + (column > row) * couplings;
        }
    });
    const Size count = is_shared ? run_count(prolongation.rows) : 1;
    const Runs& runs = runs_.emplace_back(lower_[fine], count);
    run_views_.push_back({count, runs.inner_starts.data(), runs.crossing_starts.data(), runs.crossings.data()});
    coarsenings_.push_back({prolongation.view(), transfer.restriction.view(), coarse.rows, lower.starts.data(),
                            lower.columns.data(), coarse.starts.data(), coarse.indices.data(), transfer.places.data()});
  }
  view_ = {depth, coarsenings_.data(), run_views_.data(), fronts_.view(), most_iterations};
}

kernels::LaneTask LaneSolver::task(kernels::LaneStage stage, ConstBlock couplings, ConstBlock ground) const {
  require_lanes(couplings, Size(lower_[0].columns.size()));
  require_lanes(ground, patterns_[0]->rows);
  const kernels::LaneMatrix matrix{patterns_[0]->rows, lower_[0].starts.data(), lower_[0].columns.data(),
                                   couplings.data, ground.data};
  return {stage, matrix, nullptr, nullptr, 0, nullptr, threads()};
}

Size LaneSolver::bytes(bool is_kept) const {
  const ConstBlock unread{nullptr, std::numeric_limits<Size>::max(), batch_size};
  const auto stage = is_kept ? kernels::LaneStage::set_up : kernels::LaneStage::both;
  return kernel().solve_draws(view_, task(stage, unread, unread), {nullptr, -1});
}

Buffer<char> LaneSolver::set_up(ConstBlock couplings, ConstBlock ground) const {
  Buffer<char> kept(bytes(true));
  kernel().solve_draws(view_, task(kernels::LaneStage::set_up, couplings, ground), {kept.data(), kept.size()});
  return kept;
}

void LaneSolver::solve(ConstBlock couplings, ConstBlock ground, ConstBlock right_side, Block solution, double rtol,
                       int* iterations, Buffer<char>* kept) const {
  for (const ConstBlock block : {right_side, ConstBlock(solution)}) require_lanes(block, patterns_[0]->rows);
  std::fill_n(iterations, batch_size, 0);
  kernels::LaneTask work = task(kept ? kernels::LaneStage::solve : kernels::LaneStage::both, couplings, ground);
  work.right_side = right_side.data;
  work.solution = solution.data;
  work.rtol = rtol;
  work.iterations = iterations;
  const auto run = [&](kernels::Scratch scratch) { return kernel().solve_draws(view_, work, scratch); };
  if (!kept) return Workspace().run(run);
  require(run({kept->data(), kept->size()}) == kept->size(), "the set-up is another solver's");
}

void LaneSolver::solve_unsymmetric(Block lower, Block upper, Block ground, ConstBlock right_side,
                                   Block solution) const {
  require(view_.depth == 0, "multigrid takes only symmetric matrices");
  for (const ConstBlock block : {lower, upper}) require_lanes(block, Size(lower_[0].columns.size()));
  for (const ConstBlock block : {ConstBlock(ground), right_side, ConstBlock(solution)})
    require_lanes(block, patterns_[0]->rows);
  const kernels::LaneJacobian matrix{lower.data, upper.data, ground.data};
  Workspace().run([&](kernels::Scratch scratch) {
    return kernel().solve_unsymmetric(view_.fronts, matrix, right_side.data, solution.data, scratch);
  });
}

}  // namespace chaosfem
