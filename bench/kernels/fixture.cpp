#include "fixture.h"

#include <cmath>
#include <numeric>

#include "mesh/topology.h"

Matrix<Index> total_degree_set(int parameters, int degree) {
  IndexTable table;
  const auto extend = [&](const auto& self, Codes index, int parameter, int left) -> void {
    if (parameter == parameters) return void(table.insert(index));
    self(self, index, parameter + 1, left);
    index.push_back(0);
    for (int d = 1; d <= left; ++d) index.back() = code_of(parameter, d), self(self, index, parameter + 1, left - d);
  };
  extend(extend, {}, 0, degree);
  const Matrix<Index> rows = table.rows();
  const Buffer<Index> order = graded_order(rows.view());
  Matrix<Index> graded(rows.rows, rows.columns);
  for (Size k = 0; k < rows.rows; ++k) std::copy_n(rows[order[k]], rows.columns, graded[k]);
  return graded;
}

TripleProducts hermite_products(IndexRows indices, int parameters, int degree, int support) {
  const auto factorial = [](int n) { return std::tgamma(n + 1.0); };
  std::vector<double> values;
  for (int i = 0; i <= degree; ++i)
    for (int j = 0; j <= degree; ++j)
      for (int k = 0, half = (i + j) / 2; k <= 2 * degree; ++k, half = (i + j + k) / 2)
        values.push_back((i + j + k) % 2 || half < std::max({i, j, k})
                             ? 0
                             : std::sqrt(factorial(i) * factorial(j) * factorial(k)) /
                                   (factorial(half - i) * factorial(half - j) * factorial(half - k)));
  const std::vector<TripleTable> tables(parameters, {values.data(), degree + 1, degree + 1, 2 * degree + 1, true});
  return triple_products(indices, indices, tables, {parameters, support, {}}, Size(1) << 30);
}

Matrix<double> filled_block(Size rows, Size modes) {
  Matrix<double> block(rows, padded(modes));
  for (Size row = 0; row < rows; ++row)
    for (Size k = 0; k < block.columns; ++k) block[row][k] = k < modes ? 0.6 + 0.3 * std::sin(double(row + 7 * k)) : 0;
  return block;
}

Grid::Grid(int side) : cells(Size(side) * side), nodes(Size(side + 1) * (side + 1)) {
  Matrix<double> coordinates(nodes, 2);
  for (Size n = 0; n < nodes; ++n)
    coordinates[n][0] = double(n % (side + 1)), coordinates[n][1] = double(n / (side + 1));
  Matrix<Index> vertices(cells, 4), ordered(cells, 4), own(cells, 5);
  for (Index c = 0; c < cells; ++c) {
    const Index first = c + c / side, corners[4] = {first, first + 1, first + side + 2, first + side + 1};
    std::copy_n(corners, 4, vertices[c]);
  }
  const Buffer<Index> order = spatial_order(coordinates.view(), vertices.view());
  for (Size c = 0; c < cells; ++c) std::copy_n(vertices[order[c]], 4, ordered[c]);
  std::iota(own[0], own[cells], 0);

  const double at[3] = {0.5 - std::sqrt(0.15), 0.5, 0.5 + std::sqrt(0.15)}, weight[3] = {5. / 18, 8. / 18, 5. / 18};
  std::vector<double> values, gradients, weighted, bubble_gradients, weights;
  for (int q = 0; q < points; ++q) {
    const double x = at[q % 3], y = at[q / 3], bx = x * (1 - x), by = y * (1 - y), dx = 1 - 2 * x, dy = 1 - 2 * y;
    weights.push_back(weight[q % 3] * weight[q / 3]);
    values.insert(values.end(), {(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y});
    for (const double g : {y - 1, x - 1, 1 - y, -x, y, x, -y, 1 - x})
      gradients.push_back(g), weighted.push_back(g * weights[q]);
    bubble_gradients.insert(bubble_gradients.end(),
                            {dx * (1 - y), -bx, by, x * dy, dx * y, bx, -by, (1 - x) * dy, dx * by, bx * dy});
  }
  const auto table = [](const std::vector<double>& of) {
    return ConstBlock{of.data(), points, Size(of.size()) / points};
  };
  const auto batches = std::make_shared<Cells>(coordinates.view(), ordered.view());
  const auto rule = std::make_shared<Rule>(batches, BatchRange{0, batches->batches()}, table(values), table(gradients),
                                           weights.data());
  const Renumbering numbering = renumber_nodes(vertices.view(), order.data(), Buffer<bool>(nodes, false).data(), nodes);
  const auto dofs = std::make_shared<DofMap>(numbering.cells.view(), nodes);
  basis = std::make_unique<Basis>(rule, dofs, table(gradients), true);
  tests = std::make_unique<Basis>(rule, dofs, table(weighted), true);
  bubbles =
      std::make_unique<Basis>(rule, std::make_shared<DofMap>(own.view(), 5 * cells), table(bubble_gradients), false);
  fields = filled_block(16, rule->q_points());
}

std::unique_ptr<Multiplier> Grid::factored(IndexRows indices, int parameters, int series, Sweeps sweeps) const {
  const auto plan = std::make_shared<SweepPlan>(indices, indices, parameters, sweeps, Size(1) << 20);
  std::vector<const double*> slopes;
  std::vector<std::shared_ptr<const FactorTable>> tables;
  for (const SweepPlan::Parameter& parameter : plan->parameters()) {
    slopes.push_back(fields[1 + parameter.number]);
    const int degree = parameter.degree;
    Matrix<double> coefficients(degree * (degree + 3) / 2, series);
    for (Size entry = 0; entry < coefficients.rows; ++entry)
      for (int k = 0; k < series; ++k) coefficients[entry][k] = (entry + k) % 2 ? 0 : std::pow(0.3, k);
    tables.push_back(series ? std::make_shared<FactorTable>(degree, coefficients.view(), 0, 1, true)
                            : std::make_shared<FactorTable>(degree, false));
  }
  return std::make_unique<Multiplier>(plan, slopes, tables, fields[0], fields.columns);
}

ChaosTerms Grid::terms(Index count) const {
  ChaosTerms result{count, fields.columns, {}};
  for (Index term = 0; term < count; ++term) result.monomials.push_back({term, 1, fields[term % fields.rows], nullptr});
  return result;
}
