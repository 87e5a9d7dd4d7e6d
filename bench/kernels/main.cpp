// Times each kernel and sets it against its roofline bound.
//
// Useful operations are those that the mathematics asks for. Padding, repeated cells, geometry and the
// evaluation of tables are not counted. Bytes are the least that must cross the memory bus.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <set>

#include "base/dispatch.h"
#include "fem/assembly.h"
#include "fem/bubbles.h"
#include "fem/flux.h"
#include "fem/kronecker.h"
#include "fixture.h"
#include "limits.h"

extern const kernels::FluxKernel<float> single_flux_product;

namespace {

struct Roofline {
  double flops = peak_flops(), bandwidth = peak_bandwidth();

  template <class Work>
  double report(const char* name, double operations, double bytes, Work work) const {
    const double seconds = best_seconds(work), computing = operations / flops, moving = bytes / bandwidth;
    std::printf("| %s | %.2f | %.1f | %s | %.0f%% |\n", name, 1e3 * seconds, operations / seconds / 1e9,
                computing > moving ? "FMA" : "memory", 100 * std::max(computing, moving) / seconds);
    return seconds;
  }
};

// Returns the seconds per unknown.
double factored_product(const Roofline& roofline, const Grid& grid, const char* name, int parameters, int series) {
  const Matrix<Index> indices = total_degree_set(parameters, 4);
  const auto multiplier = grid.factored(indices.view(), parameters, series, {true, false, false, true});
  Matrix<double> input = filled_block(grid.nodes, indices.rows), output(grid.nodes, input.columns);
  double degrees = 0;
  for (Size k = 0; k < indices.rows; ++k) degrees += total_degree({indices.view(), k});
  // Per point: two gradient components from three differences, two sweeps of each, the diagonal, and the tests.
  const double modes = double(indices.rows), q_points = double(grid.cells * Grid::points);
  const double operations = q_points * (10 * modes + 8 * degrees + (series ? 3 : 0) * modes + 12 * modes);
  const double bytes = 8 * (q_points * (parameters + 1) + 2 * modes * double(grid.nodes));
  const auto product = [&] { flux_product(*grid.basis, *grid.tests, *multiplier, input.view(), output.view()); };
  return roofline.report(name, operations, bytes, product) / (modes * double(grid.nodes));
}

// Each term's matrix multiplies the columns that it couples, and each coupling then adds one such product.
double kronecker_operations(const SparseMatrix& pattern, const TripleProducts& products) {
  std::set<std::pair<Index, Index>> multiplied;
  for (const kernels::Coupling& coupling : products.couplings) multiplied.insert({coupling.term, coupling.column});
  return 2.0 * double(pattern.nonzeros() * multiplied.size() + pattern.rows * products.couplings.size());
}

// Prints the time of the factored product in floats over that in doubles. Throws if the two disagree.
void compare_precisions(const Grid& grid, IndexRows indices) {
  constexpr double tolerance = 1e-4;
  const auto multiplier = grid.factored(indices, 5, 12, {true, false, false, true});
  const Matrix<double> input = filled_block(grid.nodes, indices.rows);
  Matrix<double> output(input.rows, input.columns);
  Matrix<float> single_input(input.rows, input.columns);
  Matrix<float> single_output(input.rows, input.columns);
  std::copy_n(input[0], input.values.size(), single_input[0]);

  const double in_doubles =
      best_seconds([&] { flux_product(*grid.basis, *grid.tests, *multiplier, input.view(), output.view()); });
  const double in_floats = best_seconds([&] {
    flux_product<float>(single_flux_product, *grid.basis, *grid.tests, *multiplier, single_input.view(),
                        single_output.view(), false);
  });
  double error = 0;
  double size = 0;
  for (Size k = 0; k < output.values.size(); ++k) {
    error += std::pow(single_output.values[k] - output.values[k], 2);
    size += std::pow(output.values[k], 2);
  }
  const double relative_error = std::sqrt(error / size);
  std::printf("Factored product in floats: x%.2f the time, relative error %.1e\n", in_floats / in_doubles,
              relative_error);
  require(relative_error < tolerance, "the product in floats is wrong");
}

void assembled_kernels(const Roofline& roofline, const Grid& grid, IndexRows indices) {
  const SparseMatrix pattern = sparsity_pattern(*grid.basis->dofs);
  const TripleProducts products = hermite_products(indices, 5, 4, 2);
  const ChaosTerms terms = grid.terms(products.gammas.size());
  const double q_points = double(grid.cells * Grid::points), stored = 8.0 * double(pattern.nonzeros()) * terms.count;
  Matrix<double> values;
  roofline.report("Assembly of 21 matrices", q_points * 10 * (4 + 2 * terms.count), 8 * q_points * 16 + stored,
                  [&] { values = stiffness_values(*grid.basis, pattern, terms); });
  const KroneckerOperator kronecker(pattern, values.view(), products);
  Matrix<double> input = filled_block(grid.nodes, indices.rows), output(grid.nodes, input.columns);
  roofline.report("Kronecker product, a², P(5,4)", kronecker_operations(pattern, products),
                  stored + 16.0 * double(input.values.size()), [&] { kronecker.apply(input.view(), output.view()); });
}

void bubble_solves(const Roofline& roofline, const Grid& grid, IndexRows indices) {
  const auto weighting = grid.factored(indices, 0, 0, {false, true, false, false});
  const Matrix<Index> mean = total_degree_set(0, 0);
  const auto plan = std::make_shared<SweepPlan>(indices, mean.view(), 0, Sweeps{false, true, false, false}, 1 << 20);
  const Multiplier column(plan, {}, {}, nullptr, grid.fields.columns);
  const Matrix<double> residuals = filled_block(5 * grid.cells, indices.rows);
  const Buffer<double> ones(5 * grid.cells, 1.0);
  const ConstBlock local{ones.data(), grid.cells, 5};
  // Per cell: the matrix, its factors, and for each mode a forward substitution and its squares.
  const double operations = double(grid.cells) * (Grid::points * 60 + 55 + 30.0 * double(indices.rows));
  roofline.report(
      "Bubble solves, P(5,4)", operations, 8.0 * double(residuals.values.size() + grid.fields.columns), [&] {
        bubble_norms(*grid.bubbles, *weighting, {&column, 0, grid.fields[0], 4, residuals.view(), local, local});
      });
}

}  // namespace

// Usage: kernel_benchmarks [cells a side [instruction set]]
int main(int count, char** arguments) try {
  const int side = count > 1 ? std::atoi(arguments[1]) : 64;
  require(side > 0, "the first argument is the number of cells a side");
  if (count > 2) set_vector_level(arguments[2]);
  const Grid grid(side);
  const Roofline roofline;
  std::printf("%d x %d cells, %s, %d threads: %.1f GFLOP/s, %.1f GB/s\n\n", side, side, kernel().name, thread_count(),
              roofline.flops / 1e9, roofline.bandwidth / 1e9);
  std::printf("| Kernel | ms | Useful GFLOP/s | Bound | Share of it |\n|---|---|---|---|---|\n");
  const double small = factored_product(roofline, grid, "Factored product, bounded, P(5,4)", 5, 12);
  const double large = factored_product(roofline, grid, "Factored product, bounded, P(10,4)", 10, 12);
  factored_product(roofline, grid, "Factored product, normal, P(5,4)", 5, 0);
  const Matrix<Index> indices = total_degree_set(5, 4);
  assembled_kernels(roofline, grid, indices.view());
  bubble_solves(roofline, grid, indices.view());

  std::size_t nonzeros = 0;
  const double seconds = best_seconds([&] { nonzeros = hermite_products(indices.view(), 5, 4, 8).couplings.size(); });
  std::printf("\nTriple products on P(5,4): %zu non-zeros in %.2f ms, on one thread\n", nonzeros, 1e3 * seconds);
  std::printf("Factored product, time per unknown from P(5,4) to P(10,4): x%.2f\n", large / small);
  compare_precisions(grid, indices.view());
} catch (const std::exception& error) {
  std::fprintf(stderr, "error: %s\n", error.what());
  return 2;
}
