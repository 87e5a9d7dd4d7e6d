#include "fem/flux.h"

#include "base/chunk_sums.h"
#include "base/dispatch.h"

namespace chaosfem {

Size checked_batch_cost(const Basis& trial, const Multiplier& multiplier, Size columns) {
  require(trial.sums_to_one && multiplier.q_points() == trial.rule->q_points() &&
              columns == padded(multiplier.view().inputs),
          "the input does not fit the basis and the multiplier");
  return Size(4) * trial.rule->points() * trial.dofs->functions() * (multiplier.view().slots + 8);
}

void flux_product(const Basis& trial, const Basis& test, const Multiplier& multiplier, ConstBlock input, Block output,
                  bool add) {
  flux_product<double>(kernel().flux_product, trial, test, multiplier, input, output, add);
}

Buffer<double> gradient_norms(const Basis& trial, const Multiplier& multiplier, ConstBlock input) {
  const Rule& rule = *trial.rule;
  const BatchRange range = rule.range();
  ChunkSums chunk_sums(range.size(), checked_batch_cost(trial, multiplier, input.columns), multiplier.view().outputs);
  parallel_workers(range.size(), chunk_sums.grain(), [&] {
    return [&, from = InputRows<double>(*trial.dofs, input), workspace = Workspace()](Size first, Size last) mutable {
      double* sums = chunk_sums.of_chunk(first);
      for (Size batch = range.first + first; batch < range.first + last; ++batch) {
        const kernels::CellTask task{rule.batch(batch), trial.shapes(), &multiplier.view()};
        const double* const* inputs = from.of(batch);
        workspace.run([&](kernels::Scratch scratch) {
          return kernel().gradient_norms(task, inputs, rule.weights(), sums, scratch);
        });
      }
    };
  });
  return chunk_sums.totals();
}

Matrix<double> q_point_gradients(const Basis& trial, ConstBlock input, const Size* q_points, Size count) {
  const int dim = trial.rule->cells().dim();
  require(input.rows == trial.dofs->size(), "the block must have a row per function");
  Matrix<double> result(dim * count, input.columns);
  parallel_for(count, grain_for(8 * input.columns + 100), [&](Size first, Size last) {
    for (Size k = first; k < last; ++k) {
      const Rule::QPoint q_point = trial.rule->q_point(q_points[k]);
      const Cells::Square inverse = trial.rule->map_at(q_point).inverse;
      const Index* dofs = (*trial.dofs)[q_point.cell];
      const double* base = input[dofs[0]];
      for (int a = 0; a < dim; ++a) {
        double* row = result[a * count + k];
        std::fill_n(row, input.columns, 0.0);
        for (int i = 1; i < trial.dofs->functions(); ++i) {
          double slope = 0;
          for (int r = 0; r < dim; ++r) slope += trial.gradients[q_point.point][i * dim + r] * inverse[r][a];
          const double* values = input[dofs[i]];
          for (Size mode = 0; mode < input.columns; ++mode) row[mode] += slope * (values[mode] - base[mode]);
        }
      }
    }
  });
  return result;
}

}  // namespace chaosfem
