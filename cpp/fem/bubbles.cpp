#include "fem/bubbles.h"

#include "base/dispatch.h"

namespace chaosfem {

Buffer<double> bubble_norms(const Basis& basis, const Multiplier& weighting, const BubbleProblems& problems) {
  const DofMap& dofs = *basis.dofs;
  const Size modes = problems.residuals.columns, batches = basis.rule->cells().batches();
  const int count = dofs.functions();
  for (const ConstBlock& local : {problems.shares, problems.extra_diagonal})
    require(local.rows == dofs.cells() && local.columns == count, "each bubble of each cell needs a value");
  require(weighting.sites() == basis.rule->sites() && modes == padded(weighting.view().inputs) &&
              problems.centre >= 0 && problems.centre < basis.rule->points(),
          "the weighting does not fit the residuals");

  const Buffer<double> zeros(modes, 0.0);
  Buffer<double> norms(batches * batch_size);
  parallel_workers(batches, grain_for(4 * count * count * (basis.rule->points() + modes)), [&] {
    return [&, scratch = scratch_for(weighting.scratch(1) + count * (count + 4 + modes)), shares = scratch_for(count),
            extra = scratch_for(count),
            rows = std::vector<const double*>(count * batch_size)](Size first, Size last) mutable {
      for (Size batch = first; batch < last; ++batch) {
        dofs.point_at(batch, problems.residuals, zeros.data(), rows.data());
        for (int lane = 0; lane < batch_size; ++lane) {
          const Size cell = std::min(batch * batch_size + lane, dofs.cells() - 1);
          for (int j = 0; j < count; ++j) {
            shares[j * batch_size + lane] = problems.shares[cell][j];
            extra[j * batch_size + lane] = problems.extra_diagonal[cell][j];
          }
        }
        kernel().bubble_norms(
            {basis.rule->batch(batch), basis.shapes(), &weighting.view(), rows.data(), scratch.data()},
            {problems.centre, basis.rule->weights(), problems.coefficient, shares.data(), extra.data()},
            norms.data() + batch * batch_size);
      }
    };
  });
  return norms;
}

}  // namespace chaosfem
