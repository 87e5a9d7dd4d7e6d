// Conjugate gradients with a multigrid V-cycle, for eight draws at once.
//
// All draws share the prolongations P. Each has its own coarse matrices Pᵀ A P, and its own factor of the coarsest.
// The cycle is that of _solvers/multigrid.py: a forward Gauss-Seidel sweep, the coarse correction, and a backward
// sweep. These kernels wait for memory, so each step reads the strict lower triangle once, and uses it for the upper
// one too.
//
// Threads may share a batch. The sweeps then stay within runs of rows, as in linalg/smoother.h, and a coupling between
// two runs adds half of its size to both diagonals. Runs are fixed, so results do not depend on the threads.
#pragma once

#include "lane_cholesky.h"

namespace chaosfem::kernels {
namespace {

// Calls visit(a_ij, j) for the couplings of row i with j < i, from the one that `starts` gives on.
template <class Visit>
CHAOSFEM_INLINE void for_couplings(const LaneMatrix& matrix, const Size* starts, Size row, Visit visit) {
  const Draws* couplings = rows_of(matrix.couplings);
  for (Size k = starts[row], end = matrix.starts[row + 1]; k < end; ++k) visit(couplings[k], matrix.columns[k]);
}

// image = A x on the rows [first, end), for the couplings from `starts` on
inline void multiply_rows(const LaneMatrix matrix, const Size* starts, Size first, Size end, const Draws* x,
                          Draws* image) {
  for (Size i = first; i < end; ++i) {
    const Draws own = 1 * x[i];
    Draws sum = rows_of(matrix.ground)[i] * own;
    for_couplings(matrix, starts, i, [&](const Draws& coupling, Index j) __attribute__((always_inline)) {
      const Draws flow = coupling * (x[j] - own);
      sum += flow;
      image[j] -= flow;
    });
    image[i].set(sum);
  }
}

inline void lane_product(const LaneMatrix& matrix, const double* x, double* image) {
  multiply_rows(matrix, matrix.starts, 0, matrix.rows, rows_of(x), rows_of(image));
}

CHAOSFEM_INLINE Draws half_size(const Draws& coupling) { return 0.5 * peak({}, coupling); }

struct RowRun {
  Size number, first, end;
  int thread;
};

// One grid's matrix, and its work space.
struct LaneGrid {
  LaneMatrix matrix;
  Runs runs;
  Threads threads;
  Draws *couplings, *ground, *right_side, *solution;  // the finest grid has the caller's
  Draws *inverse_diagonal, *residual;

  // Calls body(run) for equal runs of so many rows, as many as the grid has.
  template <class Body>
  void for_runs(Size rows, Body body) const {
    const int count = int(smaller(Size(threads.count), runs.count));
    const Size length = (rows + runs.count - 1) / runs.count;
    const auto share = [&](int thread) {
      for (Size run = runs.count * thread / count; run < runs.count * (thread + 1) / count; ++run)
        body(RowRun{run, run * length, smaller(rows, (run + 1) * length), thread});
    };
    threads.start(count, [](const void* context, int k) { (*static_cast<decltype(&share)>(context))(k); }, &share);
  }

  template <class Body>
  void for_runs(Body body) const {
    for_runs(matrix.rows, body);
  }

  // Calls visit(a_ij, i, j) for the rows i of a run, and the columns j of others.
  template <class Visit>
  void for_crossings(const RowRun& run, Visit visit) const {
    for (Size k = runs.crossing_starts[run.number]; k < runs.crossing_starts[run.number + 1]; ++k) {
      const Crossing crossing = runs.crossings[k];
      visit(rows_of(matrix.couplings)[crossing.coupling], crossing.row, crossing.column);
    }
  }

  // image = A x, on one run
  void multiply(const RowRun& run, const Draws* x, Draws* image) const {
    multiply_rows(matrix, runs.inner_starts, run.first, run.end, x, image);
    for_crossings(run, [&](const Draws& coupling, Index i, Index j) { image[i] += coupling * (x[j] - x[i]); });
  }

  // output = transfer input, or with `Add` output += that
  template <bool Add>
  void transfer(const SparseRows by, Size rows, const Draws* input, Draws* output) const {
    for_runs(rows, [=](const RowRun run) {
      for (Size i = run.first; i < run.end; ++i) {
        Draws sum = {};
        for (Size k = by.starts[i]; k < by.starts[i + 1]; ++k) sum += by.values[k] * input[by.columns[k]];
        output[i].set(Add ? output[i] + sum : sum);
      }
    });
  }

  // Takes from the residual what the couplings between runs add to A x, and gives back what they add to M x.
  void subtract_crossings(const RowRun& run, const Draws* x) const {
    Draws* const r = residual;
    for_crossings(
        run, [&](const Draws& coupling, Index i, Index j) { r[i] += half_size(coupling) * x[i] - coupling * x[j]; });
  }

  // x = M⁻¹ b with the lower triangle M, and residual = b - A x
  void presmooth(const Draws* b, Draws* x) const {
    for_runs([=, a = matrix, starts = runs.inner_starts, r = residual, scales = inverse_diagonal](const RowRun run) {
      for (Size i = run.first; i < run.end; ++i) {
        Draws sum = 1 * b[i];
        for_couplings(a, starts, i, [&](const Draws& coupling, Index j) { sum -= coupling * x[j]; });
        const Draws own = sum * scales[i];
        x[i].set(own);
        r[i].set({});
        for_couplings(a, starts, i, [&](const Draws& coupling, Index j) { r[j] -= coupling * own; });
      }
    });
    for_runs([&](const RowRun& run) { subtract_crossings(run, x); });
  }

  // A backward sweep on x. `residual` holds b less the upper triangle's part, as that becomes known.
  void postsmooth(const Draws* b, Draws* x) const {
    for_runs([&](const RowRun run) {
      for (Size i = run.first; i < run.end; ++i) residual[i].set(b[i]);
      subtract_crossings(run, x);
    });
    for_runs([=, a = matrix, starts = runs.inner_starts, r = residual, scales = inverse_diagonal](const RowRun run) {
      for (Size i = run.end - 1; i >= run.first; --i) {
        Draws sum = 1 * r[i];
        for_couplings(a, starts, i, [&](const Draws& coupling, Index j) { sum -= coupling * x[j]; });
        const Draws own = sum * scales[i];
        x[i].set(own);
        for_couplings(a, starts, i, [&](const Draws& coupling, Index j) { r[j] -= coupling * own; });
      }
    });
  }

  // Sets `diagonal` to that of A, and the inverse of that of M.
  void find_diagonals(Draws* diagonal) const {
    for_runs([&](const RowRun run) {
      for (Size i = run.first; i < run.end; ++i) {
        diagonal[i].set(rows_of(matrix.ground)[i]);
        inverse_diagonal[i].set({});
        for_couplings(matrix, runs.inner_starts, i, [&](const Draws& coupling, Index j) {
          diagonal[i] -= coupling;
          diagonal[j] -= coupling;
        });
      }
      for_crossings(run, [&](const Draws& coupling, Index i, Index) {
        diagonal[i] -= coupling;
        inverse_diagonal[i] += half_size(coupling);
      });
      for (Size i = run.first; i < run.end; ++i)
        inverse_diagonal[i].set(all_draws(1) / (diagonal[i] + inverse_diagonal[i]));
    });
  }
};

// Sets the inverse diagonal of `fine`, and the matrix Pᵀ A P of `coarse`. `all_places` has its rows for each thread.
inline void coarsen(const LaneGrid& fine, const Coarsening& step, const LaneGrid& coarse, Draws* work,
                    Index* all_places) {
  const LaneMatrix a = fine.matrix;
  const SparseRows p = step.prolongation;
  const SparseRows r = step.restriction;

  // The coarse ground is Pᵀ A P 1.
  fine.for_runs([&](const RowRun run) {
    for (Size i = run.first; i < run.end; ++i) {
      double sum = 0;
      for (Size k = p.starts[i]; k < p.starts[i + 1]; ++k) sum += p.values[k];
      work[i].set(all_draws(sum));
    }
  });
  fine.for_runs([&](const RowRun& run) { fine.multiply(run, work, fine.residual); });
  fine.transfer<false>(r, step.rows, fine.residual, coarse.ground);

  Draws* const diagonal = work;
  fine.find_diagonals(diagonal);

  // With N the strict lower triangle plus half of the diagonal, Pᵀ A P is Pᵀ N P plus its transpose.
  Draws* const entries = coarse.couplings;
  fine.for_runs(step.rows, [=](const RowRun run) {
    Index* const places = all_places + run.thread * step.rows;
    for (Size row = run.first; row < run.end; ++row) {
      for (Size k = step.starts[row]; k < step.starts[row + 1]; ++k) {
        places[step.columns[k]] = step.places[k];
        entries[step.places[k]].set({});
      }
      for (Size k = r.starts[row]; k < r.starts[row + 1]; ++k) {
        const auto spread = [&](const Draws& entry, Index j) __attribute__((always_inline)) {
          const Draws weighted = r.values[k] * entry;
          for (Size l = p.starts[j]; l < p.starts[j + 1]; ++l) entries[places[p.columns[l]]] += p.values[l] * weighted;
        };
        for_couplings(a, a.starts, r.columns[k], spread);
        spread(0.5 * diagonal[r.columns[k]], r.columns[k]);
      }
    }
  });
  const Size couplings = step.lower_starts[step.rows];
  fine.for_runs(couplings, [=](const RowRun run) {
    for (Size k = run.first; k < run.end; ++k) entries[k] += entries[couplings + k];
  });
}

class LaneCycle {
 public:
  LaneCycle(const LaneSolver& solver, const LaneMatrix& matrix, Threads threads, Arena& arena)
      : solver_(solver), coarsest_(solver.fronts, arena) {
    grids_[0].matrix = matrix;
    for (int depth = 0; depth < solver.depth; ++depth) {
      const Coarsening& step = solver.coarsenings[depth];
      LaneGrid& fine = grids_[depth];
      LaneGrid& coarse = grids_[depth + 1];
      fine.runs = solver.runs[depth];
      fine.threads = threads;
      fine.inverse_diagonal = take_rows(arena, fine.matrix.rows);
      fine.residual = take_rows(arena, fine.matrix.rows);
      coarse.couplings = take_rows(arena, step.starts[step.rows]);
      coarse.ground = take_rows(arena, step.rows);
      coarse.right_side = take_rows(arena, step.rows);
      coarse.solution = take_rows(arena, step.rows);
      coarse.matrix = {step.rows, step.lower_starts, step.lower_columns, reinterpret_cast<double*>(coarse.couplings),
                       reinterpret_cast<double*>(coarse.ground)};
    }
    const Size indices = matrix.rows * smaller(Size(threads.count), solver.runs[0].count);
    places_ = reinterpret_cast<Index*>(arena.take(indices * sizeof(Index) / sizeof(Vec) + 1));
  }

  const LaneGrid& finest() const { return grids_[0]; }

  // `work` has the rows of the finest grid.
  void set_up(Draws* work) const {
    for (int depth = 0; depth < solver_.depth; ++depth)
      coarsen(grids_[depth], solver_.coarsenings[depth], grids_[depth + 1], work, places_);
    coarsest_.factorise(grids_[solver_.depth].matrix);
  }

  void apply(const Draws* b, Draws* x, int depth = 0) const {
    if (depth == solver_.depth) return coarsest_.solve(b, x);
    const Coarsening& step = solver_.coarsenings[depth];
    const LaneGrid& fine = grids_[depth];
    const LaneGrid& coarse = grids_[depth + 1];
    fine.presmooth(b, x);
    fine.transfer<false>(step.restriction, step.rows, fine.residual, coarse.right_side);
    apply(coarse.right_side, coarse.solution, depth + 1);
    fine.transfer<true>(step.prolongation, fine.matrix.rows, coarse.solution, x);
    fine.postsmooth(b, x);
  }

 private:
  const LaneSolver& solver_;
  LaneFactors coarsest_;
  LaneGrid grids_[deepest_coarsening + 1] = {};
  Index* places_;
};

// A sum and a greatest size over the rows, from those of the runs.
struct Totals {
  Draws sum, largest;

  template <class OfRun>
  static Totals of(const LaneGrid& grid, OfRun of_run) {
    Totals parts[most_runs];
    grid.for_runs([&](const RowRun& run) { parts[run.number] = of_run(run); });
    Totals all = {};
    for (Size run = 0; run < grid.runs.count; ++run) {
      all.sum += parts[run].sum;
      all.largest = peak(all.largest, parts[run].largest);
    }
    return all;
  }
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
inline Bytes solve_by_multigrid(const LaneSolver& solver, const LaneTask& task, Scratch scratch) {
  const LaneMatrix& matrix = task.matrix;
  const Draws* const b = rows_of(task.right_side);
  Draws* const x = rows_of(task.solution);
  Arena arena(scratch);
  const LaneCycle cycle(solver, matrix, task.threads, arena);
  const LaneGrid& grid = cycle.finest();
  Draws* residual = take_rows(arena, matrix.rows);
  Draws* direction = take_rows(arena, matrix.rows);
  Draws* z = take_rows(arena, matrix.rows);
  Draws* image = z;
  if (!arena.fits()) return arena.taken();

  if (task.stage != LaneStage::solve) cycle.set_up(z);
  if (task.stage == LaneStage::set_up) return arena.taken();
  grid.for_runs([=](const RowRun run) {
    for (Size i = run.first; i < run.end; ++i) {
      residual[i].set(b[i]);
      x[i].set({});
      direction[i].set({});
    }
  });
  bool is_active[batch_size];
  for (bool& flag : is_active) flag = true;
  Draws previous = all_draws(1);
  Draws largest = {};

  for (int iteration = 0; iteration <= solver.most_iterations; ++iteration) {
    cycle.apply(residual, z);
    const auto [product, error] = Totals::of(grid, [=](const RowRun run) {
      Totals totals = {};
      for (Size i = run.first; i < run.end; ++i) {
        totals.sum += residual[i] * z[i];
        totals.largest = peak(totals.largest, z[i]);
      }
      return totals;
    });
    bool goes_on = false;
    for (int draw = 0; draw < batch_size; ++draw) {
      if (!is_active[draw]) continue;
      const bool is_broken = !(product.at(draw) >= 0 && product.at(draw) < __builtin_inf());
      const bool is_solved = !is_broken && error.at(draw) <= task.rtol * largest.at(draw);
      task.iterations[draw] = is_solved ? iteration : -1;
      is_active[draw] = !is_solved && !is_broken;
      goes_on |= is_active[draw];
    }
    if (!goes_on) break;

    const Draws keep = active_ratio(product, previous, is_active);
    previous = product;
    grid.for_runs([=](const RowRun run) {
      for (Size i = run.first; i < run.end; ++i) direction[i].set(z[i] + keep * direction[i]);
    });
    const Totals curvature = Totals::of(grid, [&](const RowRun run) {
      grid.multiply(run, direction, image);
      Totals totals = {};
      for (Size i = run.first; i < run.end; ++i) totals.sum += direction[i] * image[i];
      return totals;
    });

    const Draws step = active_ratio(product, curvature.sum, is_active);
    const Totals of_x = Totals::of(grid, [=](const RowRun run) {
      Totals totals = {};
      for (Size i = run.first; i < run.end; ++i) {
        x[i] += step * direction[i];
        residual[i] -= step * image[i];
        totals.largest = peak(totals.largest, x[i]);
      }
      return totals;
    });
    largest = of_x.largest;
  }
  return arena.taken();
}

inline Bytes solve_draws(const LaneSolver& solver, const LaneTask& task, Scratch scratch) {
  if (solver.depth > 0) return solve_by_multigrid(solver, task, scratch);
  const Draws* const b = rows_of(task.right_side);
  Draws* const x = rows_of(task.solution);
  if (task.stage == LaneStage::both) return solve_directly(solver.fronts, task.matrix, b, x, scratch);

  Arena arena(scratch);
  const LaneFactors factors(solver.fronts, arena);
  if (!arena.fits()) return arena.taken();
  if (task.stage == LaneStage::set_up) factors.factorise(task.matrix);
  if (task.stage == LaneStage::solve) factors.solve(b, x);
  return arena.taken();
}

}  // namespace
}  // namespace chaosfem::kernels
