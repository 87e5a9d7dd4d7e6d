#include "fem/flux.h"

#include <Eigen/Dense>

#include "base/dispatch.h"

namespace chaosfem {
namespace {

// One thread's means to hand batches to a kernel.
class TaskMaker {
 public:
  TaskMaker(const Basis& trial, const Multiplier& multiplier, ConstBlock input, int tests)
      : trial_(trial), multiplier_(multiplier), input_(input), zeros_(input.columns, 0.0) {
    const int dim = trial.rule->cells().dim(), functions = trial.dofs->functions();
    rows_.resize(functions * batch_size);
    scratch_ = scratch_for(2 * multiplier.scratch(dim) + (input.columns + 2 * dim) * functions +
                           (padded(multiplier.view().outputs) + 2 * dim) * tests);
  }

  kernels::CellTask operator()(Size batch) {
    trial_.dofs->point_at(batch, input_, zeros_.data(), rows_.data());
    return {trial_.rule->batch(batch), trial_.shapes(), &multiplier_.view(), rows_.data(), scratch_.data()};
  }

 private:
  const Basis& trial_;
  const Multiplier& multiplier_;
  ConstBlock input_;
  Buffer<double> zeros_, scratch_;
  std::vector<const double*> rows_;
};

// Returns the rough cost of a batch.
Size check_input(const Basis& trial, const Multiplier& multiplier, ConstBlock input) {
  require(trial.sums_to_one && multiplier.sites() == trial.rule->sites() &&
              input.columns == padded(multiplier.view().inputs),
          "the input does not fit the basis and the multiplier");
  return Size(4) * trial.rule->points() * trial.dofs->functions() * (multiplier.view().slots + 8);
}

}  // namespace

void flux_product(const Basis& trial, const Basis& test, const Multiplier& multiplier, ConstBlock input, Block output,
                  bool add) {
  const Size cost = check_input(trial, multiplier, input);
  const DofMap& dofs = *test.dofs;
  require(test.rule == trial.rule && output.rows <= dofs.size() && output.columns == padded(multiplier.view().outputs),
          "the output does not fit the tests and the multiplier");
  dofs.for_each_share(cost, [&] {
    return
        [&, task = TaskMaker(trial, multiplier, input, dofs.functions()),
         discarded = Buffer<double>(output.columns, 0.0),
         rows = std::vector<double*>(dofs.functions() * batch_size)](const DofMap::Share& share, Size batch) mutable {
          for (int lane = 0; lane < batch_size; ++lane) {
            const Size cell = batch * batch_size + lane;
            for (int j = 0; j < dofs.functions(); ++j) {
              const bool kept = cell < dofs.cells() && dofs[cell][j] < output.rows && share.owns(dofs[cell][j]);
              double* row = rows[j * batch_size + lane] = kept ? output[dofs[cell][j]] : discarded.data();
              if (kept && !add && share.is_first_visit(dofs[cell][j], batch)) std::fill_n(row, output.columns, 0.0);
            }
          }
          kernel().flux_product(task(batch), test.shapes(), rows.data());
        };
  });
}

Buffer<double> gradient_norms(const Basis& trial, const Multiplier& multiplier, ConstBlock input) {
  const Size batches = trial.rule->cells().batches(), outputs = multiplier.view().outputs;
  const Size grain = std::max(grain_for(check_input(trial, multiplier, input)), batches / 1024);
  Matrix<double> partial((batches + grain - 1) / grain, outputs);
  parallel_workers(batches, grain, [&] {
    return [&, task = TaskMaker(trial, multiplier, input, 1)](Size first, Size last) mutable {
      std::fill_n(partial[first / grain], outputs, 0.0);
      for (Size batch = first; batch < last; ++batch)
        kernel().gradient_norms(task(batch), trial.rule->weights(), partial[first / grain]);
    };
  });
  Buffer<double> sums(outputs, 0.0);
  for (Size chunk = 0; chunk < partial.rows; ++chunk)
    for (Size k = 0; k < outputs; ++k) sums[k] += partial[chunk][k];
  return sums;
}

Matrix<double> site_gradients(const Basis& trial, ConstBlock input, const Size* sites, Size count) {
  const Cells& cells = trial.rule->cells();
  const int dim = cells.dim(), points = trial.rule->points();
  require(input.rows == trial.dofs->size(), "the block must have a row per function");
  Matrix<double> result(dim * count, input.columns);
  parallel_for(count, grain_for(8 * input.columns + 100), [&](Size first, Size last) {
    for (Size k = first; k < last; ++k) {
      require(sites[k] >= 0 && sites[k] < trial.rule->sites(), "no such site");
      const Size batch = sites[k] / (points * batch_size), point = sites[k] / batch_size % points;
      const Size cell = std::min(batch * batch_size + sites[k] % batch_size, cells.size() - 1);
      const double* map_gradients = trial.rule->batch(batch).map_gradients + point * cells.vertices() * dim;
      Eigen::Matrix3d jacobian = Eigen::Matrix3d::Zero();
      if (dim == 2) jacobian(2, 2) = 1;
      for (int v = 1; v < cells.vertices(); ++v)
        for (int a = 0; a < dim; ++a)
          for (int r = 0; r < dim; ++r) jacobian(a, r) += cells.corner(cell, v, a) * map_gradients[v * dim + r];
      const Eigen::Matrix3d inverse = jacobian.inverse();
      const Index* dofs = (*trial.dofs)[cell];
      for (int a = 0; a < dim; ++a) {
        double* row = result[a * count + k];
        std::fill_n(row, input.columns, 0.0);
        for (int i = 1; i < trial.dofs->functions(); ++i) {
          double slope = 0;
          for (int r = 0; r < dim; ++r) slope += trial.gradients[point][i * dim + r] * inverse(r, a);
          const double *values = input[dofs[i]], *base = input[dofs[0]];
          for (Size mode = 0; mode < input.columns; ++mode) row[mode] += slope * (values[mode] - base[mode]);
        }
      }
    }
  });
  return result;
}

}  // namespace chaosfem
