// Conjugate gradients with a multigrid V-cycle, for eight draws at once.
//
// All draws share the prolongations P. Each has its own coarse matrices Pᵀ A P, and its own factor of the coarsest.
// The cycle is that of _solvers/multigrid.py: a forward Gauss-Seidel sweep, the coarse correction, and a backward
// sweep. These kernels wait for memory, so each step reads the strict lower triangle once, and uses it for the upper
// one too.
#pragma once

#include "lane_cholesky.h"

namespace chaosfem::kernels {
namespace {

// Calls visit(a_ij, j) for the couplings of row i with j < i.
template <class Visit>
CHAOSFEM_INLINE void for_couplings(const LaneMatrix& matrix, Size row, Visit visit) {
  const Draws* couplings = rows_of(matrix.couplings);
  for (Size k = matrix.starts[row], end = matrix.starts[row + 1]; k < end; ++k) visit(couplings[k], matrix.columns[k]);
}

// image = A x
inline void multiply_lanes(const LaneMatrix matrix, const Draws* x, Draws* image) {
  for (Size i = 0; i < matrix.rows; ++i) {
    const Draws own = 1 * x[i];
    Draws sum = rows_of(matrix.ground)[i] * own;
    for_couplings(matrix, i, [&](const Draws& coupling, Index j) __attribute__((always_inline)) {
      const Draws flow = coupling * (x[j] - own);
      sum += flow;
      image[j] -= flow;
    });
    image[i].set(sum);
  }
}

inline void lane_product(const LaneMatrix& matrix, const double* x, double* image) {
  multiply_lanes(matrix, rows_of(x), rows_of(image));
}

// output = transfer input, or with `Add` output += that
template <bool Add>
void transfer(const SparseRows matrix, Size rows, const Draws* input, Draws* output) {
  for (Size i = 0; i < rows; ++i) {
    Draws sum = {};
    for (Size k = matrix.starts[i]; k < matrix.starts[i + 1]; ++k) sum += matrix.values[k] * input[matrix.columns[k]];
    output[i].set(Add ? output[i] + sum : sum);
  }
}

// One grid's matrix, and its work space.
struct LaneGrid {
  LaneMatrix matrix;
  Draws *couplings, *ground, *right_side, *solution;  // the finest grid has the caller's
  Draws *inverse_diagonal, *residual;

  // x = M⁻¹ b with the lower triangle M, and residual = b - A x
  void presmooth(const Draws* b, Draws* x) const {
    const LaneMatrix a = matrix;
    Draws* const r = residual;
    for (Size i = 0; i < a.rows; ++i) {
      Draws sum = 1 * b[i];
      for_couplings(a, i, [&](const Draws& coupling, Index j) { sum -= coupling * x[j]; });
      const Draws own = sum * inverse_diagonal[i];
      x[i].set(own);
      r[i].set({});
      for_couplings(a, i, [&](const Draws& coupling, Index j) { r[j] -= coupling * own; });
    }
  }

  // A backward sweep on x. `residual` holds b less the upper triangle's part, as that becomes known.
  void postsmooth(const Draws* b, Draws* x) const {
    const LaneMatrix a = matrix;
    Draws* const r = residual;
    for (Size i = 0; i < a.rows; ++i) r[i].set(b[i]);
    for (Size i = a.rows - 1; i >= 0; --i) {
      Draws sum = 1 * r[i];
      for_couplings(a, i, [&](const Draws& coupling, Index j) { sum -= coupling * x[j]; });
      const Draws own = sum * inverse_diagonal[i];
      x[i].set(own);
      for_couplings(a, i, [&](const Draws& coupling, Index j) { r[j] -= coupling * own; });
    }
  }
};

// Sets the inverse diagonal of `fine`, and the matrix Pᵀ A P of `coarse`. `places` is work space for its rows.
inline void coarsen(const LaneGrid& fine, const Coarsening& step, const LaneGrid& coarse, Draws* work, Index* places) {
  const LaneMatrix a = fine.matrix;
  const SparseRows p = step.prolongation;
  const SparseRows r = step.restriction;

  // The coarse ground is Pᵀ A P 1.
  for (Size i = 0; i < a.rows; ++i) {
    double sum = 0;
    for (Size k = p.starts[i]; k < p.starts[i + 1]; ++k) sum += p.values[k];
    work[i].set(all_draws(sum));
  }
  multiply_lanes(a, work, fine.residual);
  transfer<false>(r, step.rows, fine.residual, coarse.ground);

  Draws* const diagonal = work;
  for (Size i = 0; i < a.rows; ++i) {
    diagonal[i].set(rows_of(a.ground)[i]);
    for_couplings(a, i, [&](const Draws& coupling, Index j) {
      diagonal[i] -= coupling;
      diagonal[j] -= coupling;
    });
  }
  for (Size i = 0; i < a.rows; ++i) fine.inverse_diagonal[i].set(all_draws(1) / diagonal[i]);

  // With N the strict lower triangle plus half of the diagonal, Pᵀ A P is Pᵀ N P plus its transpose.
  Draws* const couplings = coarse.couplings;
  fill_zero(couplings->part, (step.lower_starts[step.rows] + 1) * row_vectors);
  for (Size row = 0; row < step.rows; ++row) {
    for (Size k = step.starts[row]; k < step.starts[row + 1]; ++k) places[step.columns[k]] = step.places[k];
    for (Size k = r.starts[row]; k < r.starts[row + 1]; ++k) {
      const auto spread = [&](const Draws& entry, Index j) __attribute__((always_inline)) {
        const Draws weighted = r.values[k] * entry;
        for (Size l = p.starts[j]; l < p.starts[j + 1]; ++l) couplings[places[p.columns[l]]] += p.values[l] * weighted;
      };
      for_couplings(a, r.columns[k], spread);
      spread(0.5 * diagonal[r.columns[k]], r.columns[k]);
    }
  }
}

class LaneCycle {
 public:
  LaneCycle(const LaneSolver& solver, const LaneMatrix& matrix, Arena& arena)
      : solver_(solver), coarsest_(solver.fronts, arena) {
    grids_[0].matrix = matrix;
    for (int depth = 0; depth < solver.depth; ++depth) {
      const Coarsening& step = solver.coarsenings[depth];
      LaneGrid& fine = grids_[depth];
      LaneGrid& coarse = grids_[depth + 1];
      fine.inverse_diagonal = take_rows(arena, fine.matrix.rows);
      fine.residual = take_rows(arena, fine.matrix.rows);
      coarse.couplings = take_rows(arena, step.lower_starts[step.rows] + 1);
      coarse.ground = take_rows(arena, step.rows);
      coarse.right_side = take_rows(arena, step.rows);
      coarse.solution = take_rows(arena, step.rows);
      coarse.matrix = {step.rows, step.lower_starts, step.lower_columns, reinterpret_cast<double*>(coarse.couplings),
                       reinterpret_cast<double*>(coarse.ground)};
    }
  }

  // Both arguments are work space, with the rows of the finest grid.
  void set_up(Draws* work, Index* places) const {
    for (int depth = 0; depth < solver_.depth; ++depth)
      coarsen(grids_[depth], solver_.coarsenings[depth], grids_[depth + 1], work, places);
    coarsest_.factorise(grids_[solver_.depth].matrix);
  }

  void apply(const Draws* b, Draws* x, int depth = 0) const {
    if (depth == solver_.depth) return coarsest_.solve(b, x);
    const Coarsening& step = solver_.coarsenings[depth];
    const LaneGrid& fine = grids_[depth];
    const LaneGrid& coarse = grids_[depth + 1];
    fine.presmooth(b, x);
    transfer<false>(step.restriction, step.rows, fine.residual, coarse.right_side);
    apply(coarse.right_side, coarse.solution, depth + 1);
    transfer<true>(step.prolongation, fine.matrix.rows, coarse.solution, x);
    fine.postsmooth(b, x);
  }

 private:
  const LaneSolver& solver_;
  LaneFactors coarsest_;
  LaneGrid grids_[deepest_coarsening + 1] = {};
};

// `numerator / denominator` for the draws that still iterate, and zero for the others.
inline Draws active_ratio(const Draws& numerator, const Draws& denominator, const bool* is_active) {
  Draws ratio = {};
  for (int draw = 0; draw < batch_size; ++draw)
    if (is_active[draw]) ratio.part[draw / lanes][draw % lanes] = numerator.at(draw) / denominator.at(draw);
  return ratio;
}

// The preconditioned residual z is near the error. A draw stops when the largest |z| is `rtol` of the largest |x|,
// which unlike the energy norm sees poor conductors. Its x then stays as it is while the others go on.
inline Bytes solve_by_multigrid(const LaneSolver& solver, const LaneMatrix& matrix, const Draws* b, Draws* x,
                                int* iterations, Scratch scratch) {
  const Size rows = matrix.rows;
  Arena arena(scratch);
  const LaneCycle cycle(solver, matrix, arena);
  Draws* residual = take_rows(arena, rows);
  Draws* direction = take_rows(arena, rows);
  Draws* z = take_rows(arena, rows);
  Draws* image = z;
  Index* places = reinterpret_cast<Index*>(arena.take(rows));
  if (!arena.fits()) return arena.taken();

  cycle.set_up(z, places);
  for (Size i = 0; i < rows; ++i) {
    residual[i].set(b[i]);
    x[i].set({});
    direction[i].set({});
  }
  bool is_active[batch_size];
  for (bool& flag : is_active) flag = true;
  Draws previous = all_draws(1);
  Draws largest = {};

  for (int iteration = 0; iteration <= solver.most_iterations; ++iteration) {
    cycle.apply(residual, z);
    Draws product = {};
    Draws error = {};
    for (Size i = 0; i < rows; ++i) {
      product += residual[i] * z[i];
      error = peak(error, z[i]);
    }
    bool goes_on = false;
    for (int draw = 0; draw < batch_size; ++draw) {
      if (!is_active[draw]) continue;
      const bool is_broken = !(product.at(draw) >= 0 && product.at(draw) < __builtin_inf());
      const bool is_solved = !is_broken && error.at(draw) <= solver.rtol * largest.at(draw);
      iterations[draw] = is_solved ? iteration : -1;
      is_active[draw] = !is_solved && !is_broken;
      goes_on |= is_active[draw];
    }
    if (!goes_on) break;

    const Draws keep = active_ratio(product, previous, is_active);
    previous = product;
    for (Size i = 0; i < rows; ++i) direction[i].set(z[i] + keep * direction[i]);
    multiply_lanes(matrix, direction, image);
    Draws curvature = {};
    for (Size i = 0; i < rows; ++i) curvature += direction[i] * image[i];

    const Draws step = active_ratio(product, curvature, is_active);
    largest = {};
    for (Size i = 0; i < rows; ++i) {
      x[i] += step * direction[i];
      residual[i] -= step * image[i];
      largest = peak(largest, x[i]);
    }
  }
  return arena.taken();
}

inline Bytes solve_draws(const LaneSolver& solver, const LaneMatrix& matrix, const double* right_side, double* solution,
                         int* iterations, Scratch scratch) {
  if (solver.depth == 0) return solve_directly(solver.fronts, matrix, rows_of(right_side), rows_of(solution), scratch);
  return solve_by_multigrid(solver, matrix, rows_of(right_side), rows_of(solution), iterations, scratch);
}

}  // namespace
}  // namespace chaosfem::kernels
