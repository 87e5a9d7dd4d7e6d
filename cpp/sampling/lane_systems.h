// Assembles and solves the systems of eight draws at once. kernels/lanes.h defines lane blocks and lane matrices.
//
// These objects do not change after they are built. So each of the sampler's threads may use them for a batch of its
// own, and their loops then start no further threads.
#pragma once

#include "fem/basis.h"
#include "sampling/fronts.h"

namespace chaosfem {

// The lane block (points, batch_size) of a field.
Matrix<double> field_draws(const kernels::FieldDraws& field, Size points);

// (batch_size, count): these rows of a lane block, plus an offset for each draw. The row -1 gives zero.
Matrix<double> by_draw(ConstBlock block, const Index* rows, Size count, const double* offsets);

// The matrices of a basis, on all of its functions. `pattern` is their symmetric one, and may lack zeros.
class LaneAssembly {
 public:
  LaneAssembly(const Basis& basis, const SparseMatrix& pattern);

  // The couplings of the stiffness matrix for T at the rule's points. `lowest` (batch_size) gets each draw's least T.
  Matrix<double> stiffness(ConstBlock coefficient, double* lowest) const;

  // A x
  Matrix<double> product(ConstBlock couplings, ConstBlock ground, ConstBlock x) const;

  // Adds the flows of kernels/lane_water_table.h to a residual, and their derivatives to a LaneJacobian's triangles.
  void add_water_table(ConstBlock couplings, ConstBlock heads, ConstBlock bottoms, ConstBlock tops, Size free,
                       Block residual, Block lower, Block upper) const;

  // The transpose of `stiffness`: from slopes in the couplings, those in T.
  Matrix<double> coefficient_slopes(Block couplings) const;

  // Adds the slopes of -dual . A u in the couplings of A.
  void add_coupling_slopes(ConstBlock dual, ConstBlock u, Block slopes) const;

  // The same for the flows of `add_water_table`, with the slopes in the bottoms and the tops.
  void add_water_table_slopes(ConstBlock couplings, ConstBlock heads, ConstBlock bottoms, ConstBlock tops, Size free,
                              ConstBlock dual, Block of_couplings, Block of_bottoms, Block of_tops) const;

 private:
  Basis basis_;
  LowerPattern lower_;
  Matrix<Index> positions_;  // (cells, pairs)
};

// It factorises the last of the `patterns`. Any before it are the finer grids of multigrid.
class LaneSolver {
 public:
  using Sparse = std::shared_ptr<const SparseMatrix>;

  // `order` is the elimination order of the last pattern. Each prolongation leads to the pattern at its own place.
  // With `is_shared`, multigrid is laid out for threads that share a batch.
  LaneSolver(std::vector<Sparse> patterns, std::vector<Sparse> prolongations, const Index* order, int most_iterations,
             bool is_shared = false);
  LaneSolver(const LaneSolver&) = delete;

  // The work space of one solve, or that of a set-up which is kept.
  Size bytes(bool is_kept) const;

  // The factors, or multigrid's matrices. Solves for the same matrix can take them, one at a time.
  Buffer<char> set_up(ConstBlock couplings, ConstBlock ground) const;

  // The blocks may have further rows, which are left alone. `iterations` (batch_size) gets -1 for a draw on which
  // multigrid fails. A factorisation that fails leaves values that are not finite.
  void solve(ConstBlock couplings, ConstBlock ground, ConstBlock right_side, Block solution, double rtol,
             int* iterations, Buffer<char>* kept = nullptr) const;

  // The same for a LaneJacobian, by a factorisation. The solver must have no grids.
  void solve_unsymmetric(Block lower, Block upper, Block ground, ConstBlock right_side, Block solution) const;

 private:
  struct Transfer {
    SparseMatrix restriction;
    List<Index> places;
  };

  struct Runs {
    Runs(const LowerPattern& lower, Size count);

    List<Size> inner_starts, crossing_starts;
    List<kernels::Crossing> crossings;
  };

  kernels::LaneTask task(kernels::LaneStage stage, ConstBlock couplings, ConstBlock ground) const;

  std::vector<Sparse> patterns_, prolongations_;
  std::vector<LowerPattern> lower_;
  std::vector<Transfer> transfers_;
  std::vector<kernels::Coarsening> coarsenings_;
  std::vector<Runs> runs_;
  std::vector<kernels::Runs> run_views_;
  FrontTree fronts_;
  kernels::LaneSolver view_;
};

}  // namespace chaosfem
