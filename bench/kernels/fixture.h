// Bilinear elements on a square grid with 3 x 3 Gauss points, and made-up coefficients on it.
#pragma once

#include "chaos/multiplier.h"
#include "fem/basis.h"

using namespace chaosfem;

Matrix<Index> total_degree_set(int parameters, int degree);
// For standard normal parameters and a coefficient of total degree `support`.
TripleProducts hermite_products(IndexRows indices, int parameters, int degree, int support);
Matrix<double> filled_block(Size rows, Size modes);

struct Grid {
  static constexpr int points = 9;
  explicit Grid(int side);

  // With `series` terms per table entry as for a bounded parameter, or with none as for a normal one.
  std::unique_ptr<Multiplier> factored(IndexRows indices, int parameters, int series, Sweeps sweeps) const;
  ChaosTerms terms(Index count) const;

  Size cells, nodes;
  std::unique_ptr<Basis> basis, tests, bubbles;
  Matrix<double> fields;  // (16, sites)
};
