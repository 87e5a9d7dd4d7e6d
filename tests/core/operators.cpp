// The Galerkin operator's kernels on bilinear elements, against a plain sum over cells, points and pairs of indices.
#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <memory>
#include <vector>

#include "check.h"
#include "fem/assembly.h"
#include "fem/bubbles.h"
#include "fem/flux.h"
#include "fem/kronecker.h"
#include "kernels/fixture.h"

namespace {

// The last batch is not full, and there are enough batches for three threads.
constexpr int side = 9;
constexpr int parameters = 3;
constexpr int degree = 2;

using Degrees = std::array<int, parameters>;
// E[T p_alpha p_beta] at a quadrature point.
using Expectation = std::function<double(Size q_point, const Degrees& alpha, const Degrees& beta)>;

Degrees degrees_of(CodeSpan index) {
  Degrees degrees{};
  for (const Index code : index) degrees[parameter_of(code)] = degree_of(code);
  return degrees;
}

Size q_point_of(Size cell, int point) {
  return (cell / batch_size * Grid::points + point) * batch_size + cell % batch_size;
}

// The cells are unit squares, so the gradients on the reference cell are those in space.
double weighted_dot(const Basis& basis, int point, int i, int j) {
  const double* gradients = basis.gradients[point];
  return basis.rule->weights()[point] *
         (gradients[2 * i] * gradients[2 * j] + gradients[2 * i + 1] * gradients[2 * j + 1]);
}

struct Problem {
  Grid grid{side};
  Matrix<Index> indices = total_degree_set(parameters, degree);
  Matrix<double> input = filled_block(grid.nodes, indices.rows);

  Degrees degrees(Size row) const { return degrees_of({indices.view(), row}); }

  Matrix<double> plain_product(const Expectation& expectation) const {
    Matrix<double> output = zero_block(input.rows, input.columns);
    for (Size cell = 0; cell < grid.cells; ++cell)
      for (int point = 0; point < Grid::points; ++point)
        for (Size a = 0; a < indices.rows; ++a)
          for (Size b = 0; b < indices.rows; ++b) {
            const double factor = expectation(q_point_of(cell, point), degrees(a), degrees(b));
            const Index* nodes = (*grid.basis->dofs)[cell];
            for (int i = 0; i < 4; ++i)
              for (int j = 0; j < 4; ++j)
                output[nodes[i]][a] += factor * weighted_dot(*grid.basis, point, i, j) * input[nodes[j]][b];
          }
    return output;
  }

  Matrix<double> kernel_product(const Multiplier& multiplier) const {
    Matrix<double> output(input.rows, input.columns);
    flux_product(*grid.basis, *grid.tests, multiplier, input.view(), output.view());
    return output;
  }
};

// The orthonormal Hermite polynomials up to `degree`.
double hermite(int order, double y) { return order == 0 ? 1 : order == 1 ? y : (y * y - 1) / std::sqrt(2.0); }

// E[f(y)] for a standard normal y, by the Gauss rule that is exact up to degree five.
template <class Function>
double normal_mean(Function f) {
  return (f(-std::sqrt(3.0)) + 4 * f(0.0) + f(std::sqrt(3.0))) / 6;
}

// For T = fields[0] exp(the sum of s y - s^2 / 2), with the slopes s in the next fields. The factor shifts y by s.
Expectation lognormal(const Grid& grid) {
  return [&grid](Size q_point, const Degrees& alpha, const Degrees& beta) {
    double result = grid.fields[0][q_point];
    for (int m = 0; m < parameters; ++m) {
      const double slope = grid.fields[1 + m][q_point];
      result *= normal_mean([&](double y) { return hermite(alpha[m], y + slope) * hermite(beta[m], y + slope); });
    }
    return result;
  };
}

// The plain products take far longer than the kernels, so each is computed once.
const Matrix<double>& lognormal_product(const Problem& problem) {
  static const Matrix<double> product = problem.plain_product(lognormal(problem.grid));
  return product;
}

constexpr Sweeps both_triangles{true, false, false, true};

}  // namespace

CHECK(the_factored_product_of_a_lognormal_coefficient) {
  const Problem problem;
  const auto multiplier = problem.grid.factored(problem.indices.view(), parameters, 0, both_triangles);
  expect_close(problem.kernel_product(*multiplier).view(), lognormal_product(problem).view(), "the product");
}

CHECK(the_factored_product_from_chebyshev_tables) {
  // A normal parameter's triangle has the entries s, s^2 / sqrt(2) and sqrt(2) s, and its diagonal is constant.
  const double root = std::sqrt(2.0);
  const double series[5][3] = {{0, 1, 0}, {root / 4, 0, root / 4}, {0, root, 0}, {1, 0, 0}, {1, 0, 0}};
  const Problem problem;
  const Matrix<double>& fields = problem.grid.fields;
  const IndexRows indices = problem.indices.view();
  const auto plan = std::make_shared<SweepPlan>(indices, indices, parameters, both_triangles, 1000);
  std::vector<const double*> slopes;
  for (const SweepPlan::Parameter& parameter : plan->parameters()) slopes.push_back(fields[1 + parameter.number]);
  for (const bool by_parity : {false, true}) {
    const auto table = std::make_shared<FactorTable>(degree, ConstBlock{&series[0][0], 5, 3}, 0, 1, by_parity);
    const Multiplier multiplier(plan, slopes, {table, table, table}, fields[0], fields.columns);
    expect_close(problem.kernel_product(multiplier).view(), lognormal_product(problem).view(), "the product");
  }
}

CHECK(a_multiplier_at_each_q_point) {
  const Problem problem;
  const Size modes = problem.indices.rows;
  const auto multiplier = problem.grid.factored(problem.indices.view(), parameters, 0, both_triangles);
  const Matrix<double> input = filled_block(2 * batch_size, modes);
  Matrix<double> output(input.rows, input.columns);
  multiplier->apply(input.view(), output.view());

  const Expectation expectation = lognormal(problem.grid);
  Matrix<double> expected = zero_block(input.rows, input.columns);
  for (Size q_point = 0; q_point < input.rows; ++q_point)
    for (Size a = 0; a < modes; ++a)
      for (Size b = 0; b < modes; ++b)
        expected[q_point][a] += expectation(q_point, problem.degrees(a), problem.degrees(b)) * input[q_point][b];
  expect_close(output.view(), expected.view(), "the product");
}

CHECK(the_expanded_and_assembled_products_of_an_affine_coefficient) {
  const Problem problem;
  const Grid& grid = problem.grid;
  const TripleProducts products = hermite_products(problem.indices.view(), parameters, degree, 1);
  expect(products.gammas.size() == 1 + parameters, "the coefficient has a mean and a term for each parameter");
  static const Matrix<double> expected =
      problem.plain_product([&](Size q_point, const Degrees& alpha, const Degrees& beta) {
        double sum = 0;
        for (Index term = 0; term < products.gammas.size(); ++term) {
          const Degrees gamma = degrees_of(products.gammas[term]);
          double part = grid.fields[term][q_point];
          for (int m = 0; m < parameters; ++m)
            part *= normal_mean(
                [&](double y) { return hermite(alpha[m], y) * hermite(beta[m], y) * hermite(gamma[m], y); });
          sum += part;
        }
        return sum;
      });

  const ChaosTerms terms = grid.terms(products.gammas.size());
  expect_close(problem.kernel_product(Multiplier(products, terms)).view(), expected.view(), "the expanded product");

  const SparseMatrix pattern = sparsity_pattern(*grid.basis->dofs);
  const Matrix<double> values = stiffness_values(*grid.basis, pattern, terms);
  Matrix<double> output(expected.rows, expected.columns);
  KroneckerOperator(pattern, values.view(), products).apply(problem.input.view(), output.view());
  expect_close(output.view(), expected.view(), "the assembled product");
}

// The residual K c of a local problem has the energy c . K c.
CHECK(bubbles_have_the_energy_of_their_solutions) {
  constexpr int bubbles = 5;
  const Problem problem;
  const Grid& grid = problem.grid;
  const IndexRows indices = problem.indices.view();
  const Matrix<double> solutions = filled_block(bubbles * grid.cells, indices.rows);
  Matrix<double> residuals = zero_block(solutions.rows, solutions.columns);
  Matrix<double> energies = zero_block(grid.cells, 2);
  for (Size cell = 0; cell < grid.cells; ++cell)
    for (int i = 0; i < bubbles; ++i)
      for (int j = 0; j < bubbles; ++j) {
        double stiffness = 0;
        for (int point = 0; point < Grid::points; ++point)
          stiffness += grid.fields[0][q_point_of(cell, point)] * weighted_dot(*grid.bubbles, point, i, j);
        for (Size mode = 0; mode < indices.rows; ++mode) {
          const double part = stiffness * solutions[bubbles * cell + j][mode];
          residuals[bubbles * cell + i][mode] += part;
          energies[cell][mode > 0] += part * solutions[bubbles * cell + i][mode];
        }
      }

  // Without parameters, these multipliers leave the modes as they are.
  constexpr Sweeps lower{false, true, false, false};
  const auto weighting = grid.factored(indices, 0, 0, lower);
  const Matrix<Index> mean = total_degree_set(0, 0);
  const auto plan = std::make_shared<SweepPlan>(indices, mean.view(), 0, lower, 1000);
  const Multiplier column(plan, {}, {}, nullptr, grid.fields.columns);
  const Buffer<double> ones(bubbles * grid.cells, 1.0);
  const ConstBlock shares{ones.data(), grid.cells, bubbles};
  const Matrix<double> no_extra = zero_block(grid.cells, bubbles);
  const BubbleProblems problems{&column,          0,      grid.fields[0], Grid::points / 2,
                                residuals.view(), shares, no_extra.view()};
  expect_close(bubble_norms(*grid.bubbles, *weighting, problems).cells.view(), energies.view(), "an energy");
}
