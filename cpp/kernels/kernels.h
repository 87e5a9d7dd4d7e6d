// The interface of the vectorised kernels, and the layouts that the whole core uses.
//
// The solution is u(x, y) = Σ_i Σ_alpha u[i][alpha] phi_i(x) p_alpha(y), with finite element functions phi_i and
// orthonormal polynomials p_alpha. The part of one alpha is a chaos *mode*. Shapes such as (a, b) are row-major.
//
// - A *block* is an array (rows, padded(modes)) such as u. Its padding columns are zero.
// - A *batch* is `batch_size` consecutive cells, one for each vector *lane*. Arrays of a batch have the lane last.
// - `points` counts the quadrature points of one cell, and `q_points` those of all cells. An array (q_points) is laid
//   out as (batches, points, batch_size), so q_point = (batch * points + point) * batch_size + lane.
//
// The kernels are compiled once for each instruction set. Only plain structs cross this interface, since a template
// from Eigen or the standard library would leave a weak symbol that the linker could share between instruction sets.
#pragma once

#include <cstdint>

namespace chaosfem {

using Index = std::int32_t;
using Size = std::int64_t;

constexpr int batch_size = 8;
constexpr int mode_group = 4;    // modes that move between a block and the lanes together
constexpr int max_degree = 255;  // of a polynomial in one parameter

static constexpr Size padded(Size modes) { return (modes + mode_group - 1) / mode_group * mode_group; }

namespace kernels {

// Memory that a kernel may overwrite. A kernel that takes it returns the bytes that it needs, and has done nothing
// if those are more than it got.
using Bytes = Size;
struct Scratch {
  void* data;
  Bytes bytes;
};

// The geometry of one batch. Each cell is the image x(ξ) = Σ_v x_v N_v(ξ) of the reference cell, with J = dx/dξ.
struct CellBatch {
  int dim, vertices, points;
  bool affine;                  // whether J is constant in each cell
  const double* corners;        // (vertices, dim, batch_size): x_v - x_0, for v > 0
  const double* map_gradients;  // (points, vertices, dim): dN_v/dξ
  Size first_q_point;
  const double* frames;  // (points, dim, dim, batch_size), or null: the matrices F of `Frames` in fem/rule.h
};

// The shape functions of an element.
struct Shapes {
  int size;
  bool sum_to_one;          // then the first function's gradient follows from the others
  const double* gradients;  // (points, size, dim) on the reference cell
};

// Adds factor * first[q_point] * second[q_point] to the function t_term. A null row stands for one.
struct Monomial {
  Index term;
  double factor;
  const double* first;
  const double* second;
};

// The `count` functions t_term(x) in the expansion T = Σ t_term(x) p_term(y), each a sum of monomials.
struct Terms {
  Index count;
  Size monomial_count;
  const Monomial* monomials;
};

// One non-zero E[p_row p_column p_term].
struct Coupling {
  Index row, column, term;
  double value;
};

// Four Chebyshev series, summed together: entries[targets[e]] = Σ_k coefficients[k][e] T_{first + k step}, k < count.
struct SeriesGroup {
  int first, count;
  Index targets[4];
  const double* coefficients;  // (count, 4)
};

// A multiplier acts in a *work array* (slots, components) of vectors, with a slot for each multi-index. A place is
// slot * slot_bytes, the offset in bytes for one component of the narrowest vectors. Wider ones multiply that by a
// constant, which the processor's addressing does for free.
using Place = std::uint32_t;
constexpr Place slot_bytes = 16;

// A *fibre* is a line of multi-indices that differ only in one parameter, where they have the degrees 0, 1, 2, ...
// This is a group of `count` fibres of one length.
struct Fibres {
  int length;
  Index count;
  const Place* places;  // (count, length)
};

// A *tile* joins the fibres along two successive parameters, where their degrees i and j are all those with
// i + j < length. Its places go by rising j, and then by rising i. Both triangles act while it is in registers.
constexpr int longest_tile = 4;

// All the tiles and the further fibres along one parameter on which its triangle has to act.
struct Sweep {
  int tile_groups, groups;
  const Fibres* tiles;  // with the next parameter
  const Fibres* fibres;
};

// One parameter's matrices L(s) and D(s), as in chaos/multiplier.h. At a point they are evaluated into *entries*:
// the strict lower triangle of L row by row, and then D_1, ..., D_degree. L has a unit diagonal, and D_0 = 1.
struct Factor {
  const double* slope;  // (q_points): s
  int degree;
  Index first_entry;  // among the entries of the whole multiplier
  // For a normal parameter, the packed constants c of L_ij = c_ij s^(i - j), with D = I.
  const double* gaussian;
  // Otherwise, series for L_ij and D_i / D_{i-1} in the variable (s - centre) * inverse_radius.
  double centre, inverse_radius;
  int chebyshev_terms, step, groups;
  const SeriesGroup* series;
  Sweep lower, upper;  // for L and for Lᵀ
};

// When a sweep applies the diagonal, relative to its triangle.
enum class Scaling { none, before, after };

// A matrix M(x) of shape (outputs, inputs) on the modes, at each quadrature point: see chaos/multiplier.h. The inputs
// fill the first slots of a work array, and the outputs are read from `output_places`.
struct Multiplier {
  Index inputs, outputs, slots;
  Index entries;               // how many values describe the matrix at one point
  const Place* output_places;  // (padded(outputs)); the padding leads to a slot that is zero
  const double* scale;         // (q_points), or null for one: a scalar factor of M

  // Factored: sweeps with Lᵀ, L and Lᵀ in this order, each only if its flag is set. One of them also applies D.
  int factor_count;
  const Factor* factors;
  bool upper_first, has_lower, upper_last;
  Scaling lower_scaling, upper_scaling;

  // Expanded, if `row_starts` is set: M = scale Σ t_term G_term.
  Terms terms;
  const Size* row_starts;  // (outputs + 1): where the couplings of each row begin
  const Coupling* couplings;
};

// One batch of cells with its element. A kernel gets a block as (functions, batch_size) pointers to its rows.
struct CellTask {
  CellBatch cells;
  Shapes trial;
  const Multiplier* multiplier;
};

// output[j] += Σ_points |det J| (M grad u) . grad v_j. The gradients of the tests v_j include the quadrature weights.
template <class Real>
using FluxKernel = Bytes (*)(const CellTask&, const Real* const* input, const Shapes& test, Real* const* output,
                             Scratch);

// One batch of the local problems in fem/bubbles.h.
struct BubbleData {
  const Multiplier* column;  // maps the single input 1 to t_alpha / t_0, up to a factor
  Index mean_mode;
  int centre;                    // the point where the multiplier weights the modes
  const double* weights;         // (points)
  const double* coefficient;     // (q_points): t_0
  const double* shares;          // (bubbles, batch_size): this cell's part of each residual
  const double* extra_diagonal;  // (bubbles, batch_size)
  double* mode_sums;             // (modes): the energy of the random part is added to these
  const double* mean_products;   // (bubbles, bubbles), or null: the mean of b_i b_j over the reference cell
};

// `batch_size` rows i of the operator in fem/kronecker.h, one for each lane, with `width` non-zeros K_term[i][j] each:
//   output[i][row] += Σ_couplings value Σ_j K_term[i][j] input[j][column].
struct KroneckerSlice {
  int width;
  Index inputs, outputs, term_count;
  const Index* terms;       // (term_count): those that are non-zero on these rows
  const double* values;     // (term_count, width, batch_size)
  const Size* term_starts;  // (all terms + 1): where the couplings of each term begin
  const Coupling* couplings;
  const double* const* input;  // (width, batch_size): the input's row j for each non-zero
  double* const* output;       // (batch_size): the output's rows i
};

// A matrix in compressed rows, as in linalg/sparse.h.
struct SparseRows {
  const Size* starts;
  const Index* columns;
  const double* values;
};

// output[r] = scale[r] (initial[r] + Σ_c matrix[r][c] input[c]), for blocks with `stride` columns. Rows are visited in
// order, so with output == input this is a triangular solve. `initial` and `scale` may be null.
struct RowTask {
  SparseRows matrix;
  const Size* ends;  // (rows): where the entries of each row end, which may be before the next row starts
  const double* input;
  const double* initial;
  const double* scale;
  double* output;
  Size stride;
};

// A lower triangular matrix L in *bands* of `band_rows` rows. A band lists each column before it that any of its rows
// has, so that a solve loads that row of the block once for all of them.
constexpr int band_rows = 4;
struct Bands {
  Size count;
  const Size* starts;       // (count + 1)
  const Index* columns;     // (entries)
  const double* values;     // (entries, band_rows): -L
  const double* triangles;  // (count, band_rows, band_rows): -L within the band, with 1 / L on the diagonal
};

// Modes of a random field that are products of cosines, with a = axes[w]:
//   mode_m(x) = amplitudes[m] Π_k wave_{wave_of[m][k]}(x),
//   wave_w(x) = cos(pi (frequencies[w] (x[a] - origin[a]) + phases[w])).
// `origin` is (dim), and `wave_of` is (mode_count, dim).
struct Waves {
  int dim;
  Index wave_count, mode_count;
  const double *origin, *frequencies, *phases, *amplitudes;
  const Index *axes, *wave_of;
  bool sum_squares;  // whether to give the one row Σ_m mode_m², in place of a row for each mode
};

// Modes of a random field as tensor products of uniform cubic B-splines. Along an axis, spline k is centred at
// origin + (k - 1) spacing. `coefficients` is (intervals[0] + 3, ..., intervals[dim - 1] + 3, stride), with the padded
// modes last. The other arrays are (dim).
struct Splines {
  int dim;
  Index mode_count;
  Size stride;
  const double *origin, *spacing, *coefficients;
  const Index* intervals;
};

// Arrays of shape (rows, stride), of which columns [first, last) are worked on; all three are multiples
// of batch_size.
struct QPointRange {
  Size stride, first, last;
};

// These are in lanes.h.
struct FieldDraws;
struct StiffnessDraws;
struct LaneMatrix;
struct LaneJacobian;
struct WaterTable;
struct WaterTableSlopes;
struct Fronts;
struct LaneSolver;
struct LaneTask;
struct FluxTask;

// The kernels of one instruction set. `weights` (points) are the quadrature weights of the reference cell.
struct Table {
  const char* name;
  FluxKernel<double> flux_product;
  // sums[alpha] += ∫ scale |(M grad u)_alpha|², with M taken without its scale
  Bytes (*gradient_norms)(const CellTask&, const double* const* input, const double* weights, double* sums, Scratch);
  // norms (3, batch_size) = the energy of the local bubble solution, of its mean and of the rest, and its mean square
  Bytes (*bubble_norms)(const CellTask&, const double* const* residuals, const BubbleData&, double* norms, Scratch);
  // matrices (pairs i >= j, terms, batch_size) = ∫ t_term grad phi_i . grad phi_j
  Bytes (*element_matrices)(const CellTask&, const Terms&, const double* weights, double* matrices, Scratch);
  // measures (points, batch_size) = weights times |det J|
  void (*q_point_measures)(const CellBatch&, const double* weights, double* measures);
  // output += M input at `batch_size` points from `q_point` on; both are (components, batch_size) pointers to rows
  Bytes (*multiply_points)(const Multiplier&, Size q_point, int components, const double* const* input,
                           double* const* output, Scratch);
  Bytes (*kronecker_slice)(const KroneckerSlice&, Scratch);
  // rows first, first + direction, ... up to but without `end`
  void (*combine_rows)(const RowTask&, Size first, Size end, int direction);
  // x = L⁻¹ x, for a block with so many `columns` whose rows lie `stride` apart. That may be negative.
  void (*solve_bands)(const Bands&, double* x, Size stride, Size columns);
  // c (rows, columns) = a (rows, inner) b (inner, columns), with rows of b and c `stride` apart
  void (*dense_product)(const double* a, const double* b, double* c, Size rows, Size inner, Size columns, Size stride);
  // For both, values (modes, stride) = the modes at the points x (dim, stride)
  Bytes (*wave_modes)(const Waves&, const double* x, const QPointRange&, double* values, Scratch);
  Bytes (*spline_modes)(const Splines&, const double* x, const QPointRange&, double* values, Scratch);
  // range (2) = the least and the greatest value; NaN if one is not finite
  void (*value_range)(const double* values, Size size, double* range);
  // sums += Σ_k coefficients[k] T_k((values - centre) * inverse_radius), for k < count; both are (size)
  void (*add_series)(const double* coefficients, int count, double centre, double inverse_radius, const double* values,
                     Size size, double* sums);

  void (*white_noise)(const std::uint64_t* seeds, Size blocks, float* noise);
  // the rows [first, last) of a field's lane block
  void (*field_draws)(const FieldDraws&, Size first, Size last, double* values);
  Bytes (*stiffness_draws)(const CellTask&, const StiffnessDraws&, Scratch);
  // image = A x
  void (*lane_product)(const LaneMatrix&, const double* x, double* image);
  Bytes (*solve_draws)(const LaneSolver&, const LaneTask&, Scratch);
  Bytes (*solve_unsymmetric)(const Fronts&, const LaneJacobian&, const double* right_side, double* solution, Scratch);
  // Adds what leaves each node to the residual, and its derivatives to the Jacobian's triangles.
  void (*water_table_flows)(const WaterTable&, const LaneJacobian&, double* residual);
  void (*water_table_slopes)(const WaterTable&, const WaterTableSlopes&);
  void (*add_coupling_slopes)(const LaneMatrix&, const double* dual, const double* u, double* slopes);

  // One step of an equilibration, for the items [first, last)
  Bytes (*flux_step)(const FluxTask&, Size first, Size last, Scratch);
};

}  // namespace kernels
}  // namespace chaosfem
