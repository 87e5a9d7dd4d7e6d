// The interface of the kernels that have a *draw* in each vector lane.
//
// All draws of a problem share its mesh, so they take the same steps on different numbers. A *lane block* is an array
// (rows, batch_size) with a column for each draw. No kernel mixes the columns, so a draw never affects its neighbours.
#pragma once

#include "kernels.h"

namespace chaosfem::kernels {

// amplitudes[p] Σ_j coefficients[j] Π_a B(coordinates[p][a] - j_a), with the centred quadratic B-spline B.
struct SplineDraws {
  int axes;
  Index shape[3];
  const double* coordinates;   // (points, axes), each in [0.5, shape - 1.5]
  const double* amplitudes;    // (points)
  const double* coefficients;  // a lane block with the rows `shape`
};

// a = mean + slopes xi + the splines, or exp(a).
struct FieldDraws {
  const double* mean;  // (points)
  Size parameters;
  const double* slopes;  // (points, parameters), or its transpose
  Size point_stride, parameter_stride;
  const double* xi;  // a lane block with a row for each parameter
  int spline_count;
  const SplineDraws* splines;
  bool exponentiate;
};

// One batch of cells in the assembly of ∫ T grad phi_i . grad phi_j, for the pairs i > j of a cell by rising i and j.
struct StiffnessDraws {
  int cell_count;
  const double* weights;      // (points) of the reference rule
  const double* coefficient;  // a lane block with a row for each quadrature point of the mesh
  const Index* positions;     // (cell_count, pairs): the row of `couplings` that each pair is added to, or -1
  double* couplings;
  double* lowest;  // (batch_size): it falls to the least T so far
  // If given, the transposed map is taken instead. It leads from `couplings` to this block, which is like
  // `coefficient`.
  double* slopes = nullptr;
};

// Symmetric matrices with one pattern, held as (A u)_i = ground_i u_i + Σ_j a_ij (u_j - u_i). So the diagonal is
// never stored, and a constant u costs no digits. `couplings` has the a_ij of the strict lower triangle, row by row.
struct LaneMatrix {
  Size rows;
  const Size* starts;
  const Index* columns;
  const double* couplings;
  const double* ground;
};

// Unsymmetric matrices on the pattern of a LaneMatrix. For each of its couplings (i, j), `lower` has J_ij and `upper`
// has J_ji. The diagonal is such that each column sums to its `ground`.
struct LaneJacobian {
  double *lower, *upper, *ground;
};

// The stiffness matrix of an aquifer's conductivity, whose ground is not read, and three lane blocks.
struct WaterTable {
  LaneMatrix matrix;
  const double *heads, *bottoms, *tops;
  Size free;  // the later nodes have fixed heads
};

// Lane blocks, to which the slopes of -dual . flows are added: by coupling, and by node.
struct WaterTableSlopes {
  const double* dual;
  double *couplings, *bottoms, *tops;
};

// A dense step of the factorisation in lane_cholesky.h, which eliminates consecutive unknowns. Its rows are these
// *pivots*, then the *border* of later unknowns that they couple to, and then the ground and the right side.
struct Front {
  Index first_pivot, pivots, border;
  Index shared;               // how many of the border are pivots of the parent
  Index last_child, sibling;  // the children form a list, which ends in -1
  Size first_row;             // in `Fronts::rows` and `Fronts::parent_rows`, which have border + 2 entries
  Size first_entry, end_entry;
  Size panel;   // where its columns of the factor begin
  Size update;  // where its Schur complement lies in the stack
};

// One of the matrix's couplings, and its place in a panel.
struct FrontEntry {
  Index coupling, place;
};

// Children come before their parents. Sizes count vectors.
struct Fronts {
  Size unknowns, count, factor_size, stack_size;
  const Front* fronts;
  const Index* order;        // the matrix's row for each unknown
  const Index* rows;         // the unknowns of each border
  const Index* parent_rows;  // for each row after a front's pivots, the same row of its parent
  const FrontEntry* entries;
  const char* are_mirrored;  // for each entry: whether it lies above the diagonal in the matrix's own numbering
};

// A coupling between two runs, as one of its two rows sees it.
struct Crossing {
  Index row, column, coupling;
};

// A grid's rows, cut into `count` equal *runs*, which threads may take side by side. The last may be shorter.
struct Runs {
  Size count;
  const Size* inner_starts;     // (rows): the first coupling that stays within the row's run
  const Size* crossing_starts;  // (count + 1)
  const Crossing* crossings;
};

// A multigrid transfer, and the pattern of the coarser grid.
struct Coarsening {
  SparseRows prolongation, restriction;
  Size rows;
  const Size* lower_starts;
  const Index* lower_columns;
  // The whole pattern. With n couplings, an entry's place is its coupling below the diagonal, n more above it, and
  // 2 n plus its row on it.
  const Size* starts;
  const Index *columns, *places;
};

// start(count, body, context) calls body(context, k) for each k < count, side by side.
struct Threads {
  int count;
  void (*start)(int count, void (*body)(const void* context, int k), const void* context);
};

// The last grid is factorised. Without any coarsening, that is the matrix itself.
struct LaneSolver {
  int depth;
  const Coarsening* coarsenings;
  const Runs* runs;  // (depth)
  Fronts fronts;
  int most_iterations;
};

// A solve in one go needs the least memory. Otherwise the work space of a set-up serves any number of later solves.
enum class LaneStage { set_up, solve, both };

struct LaneTask {
  LaneStage stage;
  LaneMatrix matrix;
  const double* right_side;
  double* solution;
  double rtol;      // of multigrid
  int* iterations;  // (batch_size): those that multigrid took, or -1 where it failed
  Threads threads;
};

constexpr int deepest_coarsening = 24;
constexpr int most_runs = 64;
constexpr int noise_streams = 16;

}  // namespace chaosfem::kernels
