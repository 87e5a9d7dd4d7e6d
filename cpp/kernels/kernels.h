// The interface of the vectorised kernels, which are compiled once per instruction set.
//
// Only plain structs cross it. A template from Eigen or the standard library would leave a weak symbol
// that the linker could share between instruction sets.
//
// A *block* is a row-major array (rows, padded(modes)) whose padding columns are zero. Cells come in
// batches of `batch_size`, one per vector lane. A *site* is a quadrature point of a cell; sites are
// numbered (batch * points + point) * batch_size + lane.
#pragma once

#include <cstdint>

namespace chaosfem {

using Index = std::int32_t;
using Size = std::int64_t;

constexpr int batch_size = 8;
constexpr int mode_group = 4;
constexpr int max_degree = 255;

static constexpr Size padded(Size modes) { return (modes + mode_group - 1) / mode_group * mode_group; }

namespace kernels {

// Memory that a kernel may overwrite. A kernel that takes it returns the bytes that it needs, and has done nothing
// if those are more than it got.
using Bytes = Size;
struct Scratch {
  void* data;
  Bytes bytes;
};

struct CellBatch {
  int dim, vertices, points;
  bool affine;
  const double* corners;        // (vertices, dim, batch_size), relative to the cell's first vertex
  const double* map_gradients;  // (points, vertices, dim)
  Size first_site;
  const double* frames;  // (points, dim, dim, batch_size), or null: gradients are taken along their columns
};

struct Shapes {
  int size;
  bool sum_to_one;          // then the first function's gradient follows from the others
  const double* gradients;  // (points, size, dim) on the reference cell
};

// Adds factor * first[site] * second[site] to a chaos coefficient of T. A null row stands for one.
struct Monomial {
  Index term;
  double factor;
  const double* first;
  const double* second;
};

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

// Up to four Chebyshev series that use the polynomials first, first + step, ...
struct SeriesGroup {
  int first, count;
  Index targets[4];
  const double* coefficients;  // (count, 4)
};

// A slot of a work array, as its offset in bytes for the narrowest vectors. The wider ones then get their
// factor for free from the addressing modes.
using Place = std::uint32_t;
constexpr Place slot_bytes = 16;

// Runs of indices that differ in one parameter only, by rising degree.
struct Fibres {
  int length;
  Index count;
  const Place* places;  // (count, length)
};

struct Sweep {
  int groups;
  const Fibres* fibres;
};

// One parameter's share of the factored form. Its entries are the strict lower triangle, row by row,
// and then the ratios of successive diagonal entries.
struct Factor {
  const double* slope;  // per site
  int degree;
  Index first_entry;
  const double* gaussian;  // if set, entry (i, j) is this constant times slope^(i - j), and the ratios are one
  double centre, inverse_radius;
  int chebyshev_terms, step, groups;
  const SeriesGroup* series;
  Sweep lower, upper;
};

// When a sweep applies the diagonal, relative to its triangle.
enum class Scaling { none, before, after };

// A matrix on chaos coefficients that varies from site to site. Inputs fill the first slots of a work
// array, and outputs are read from `output_places`.
struct Multiplier {
  Index inputs, outputs, slots;
  Index entries;               // the values that describe the matrix at one site
  const Place* output_places;  // (padded(outputs))
  const double* scale;         // per site, or null

  // Factored: triangular sweeps around a diagonal.
  int factor_count;
  const Factor* factors;
  bool upper_first, has_lower, upper_last;
  Scaling lower_scaling, upper_scaling;

  // Expanded, if `row_starts` is set: the sum of t_term * G_term.
  Terms terms;
  const Size* row_starts;
  const Coupling* couplings;
};

// The functions of one batch of cells. Kernels get their rows in a block as pointers, indexed (function, lane).
struct CellTask {
  CellBatch cells;
  Shapes trial;
  const Multiplier* multiplier;
};

// output[j] += the sum over the points of (M grad u) . test_j, where the tests carry the weights
template <class Real>
using FluxKernel = Bytes (*)(const CellTask&, const Real* const* input, const Shapes& test, Real* const* output,
                             Scratch);

struct BubbleData {
  const Multiplier* column;  // from a one to t_alpha / t_0, up to a factor
  Index mean_mode;
  int centre;                    // the point where the multiplier weights the modes
  const double* weights;         // (points)
  const double* coefficient;     // per site
  const double* shares;          // (bubbles, batch_size): this cell's part of each residual
  const double* extra_diagonal;  // (bubbles, batch_size)
  double* mode_sums;             // (modes): the energy of the random part is added to these
};

struct KroneckerSlice {
  int width;
  Index inputs, outputs, term_count;
  const Index* terms;    // those that are non-zero on these rows
  const double* values;  // (term_count, width, batch_size)
  const Size* term_starts;
  const Coupling* couplings;
  const double* const* input;  // (width, batch_size)
  double* const* output;       // (batch_size)
};

struct SparseRows {
  const Size* starts;
  const Index* columns;
  const double* values;
};

// output[r] = scale[r] * (initial[r] + sum of value * input[column]). Rows are visited in order, so with
// output == input this is a triangular solve. `initial` and `scale` may be null.
struct RowTask {
  SparseRows matrix;
  const double* input;
  const double* initial;
  const double* scale;
  double* output;
  Size stride;
};

// Mode m is amplitudes[m] times the product over the axes of waves[wave_of[m][axis]], and wave w is
// cos(pi * (frequencies[w] * (x[axes[w]] - origin[axes[w]]) + phases[w])).
struct Waves {
  int dim;
  Index wave_count, mode_count;
  const double *origin, *frequencies, *phases, *amplitudes;
  const Index *axes, *wave_of;
  bool sum_squares;  // into one row, in place of a row per mode
};

// Uniform cubic B-splines with coefficients (intervals[0] + 3, ..., stride).
struct Splines {
  int dim;
  Index mode_count;
  Size stride;
  const double *origin, *spacing, *coefficients;
  const Index* intervals;
};

// Arrays of shape (rows, stride), of which columns [first, last) are worked on; all three are multiples
// of batch_size.
struct SiteRange {
  Size stride, first, last;
};

struct Table {
  const char* name;
  FluxKernel<double> flux_product;
  // sums[k] += the integral of scale * |M grad u|_k^2, with M taken without its scale
  Bytes (*gradient_norms)(const CellTask&, const double* const* input, const double* weights, double* sums, Scratch);
  // norms (2, batch_size) = the energy of the local bubble solution: of its mean, and of the rest
  Bytes (*bubble_norms)(const CellTask&, const double* const* residuals, const BubbleData&, double* norms, Scratch);
  // matrices has shape (pairs i >= j, terms, batch_size)
  Bytes (*element_matrices)(const CellTask&, const Terms&, const double* weights, double* matrices, Scratch);
  // measures (points, batch_size) = weights times |det J|
  void (*site_measures)(const CellBatch&, const double* weights, double* measures);
  // rows of `batch_size` sites from `site` on; input and output are indexed (component, lane)
  Bytes (*multiply_points)(const Multiplier&, Size site, int components, const double* const* input,
                           double* const* output, Scratch);
  Bytes (*kronecker_slice)(const KroneckerSlice&, Scratch);
  // rows first, first + direction, ... up to but without `end`
  void (*combine_rows)(const RowTask&, Size first, Size end, int direction);
  // c (rows, columns) = a (rows, inner) b (inner, columns), with rows of b and c `stride` apart
  void (*dense_product)(const double* a, const double* b, double* c, Size rows, Size inner, Size columns, Size stride);
  Bytes (*wave_modes)(const Waves&, const double* x, const SiteRange&, double* values, Scratch);
  Bytes (*spline_modes)(const Splines&, const double* x, const SiteRange&, double* values, Scratch);
  // the least and the greatest value; NaN if one is not finite
  void (*value_range)(const double* values, Size size, double* range);
  // sums += the Chebyshev series at (values - centre) * inverse_radius
  void (*add_series)(const double* coefficients, int count, double centre, double inverse_radius, const double* values,
                     Size size, double* sums);
};

}  // namespace kernels
}  // namespace chaosfem
