// Bilinear elements on a square grid with 3 x 3 Gauss points, and made-up coefficients on it.
#pragma once

#include "chaos/multiplier.h"
#include "fem/basis.h"

using namespace chaosfem;

// The multi-indices up to a total degree, as padded rows of codes in graded order.
Matrix<Index> total_degree_set(int parameters, int degree);
// For standard normal parameters and a coefficient of total degree `support`.
TripleProducts hermite_products(IndexRows indices, int parameters, int degree, int support);
// A block (rows, padded(modes)) of made-up values between 0.3 and 0.9.
Matrix<double> filled_block(Size rows, Size modes);

// side x side unit squares.
struct Grid {
  static constexpr int points = 9;
  explicit Grid(int side);

  // A factored multiplier with the scale fields[0] and the slopes fields[1 + m]. Its tables have `series` Chebyshev
  // terms, as for a bounded parameter, or with zero the closed form of a normal one.
  std::unique_ptr<Multiplier> factored(IndexRows indices, int parameters, int series, Sweeps sweeps) const;
  // Term k is the row k of `fields`, cyclically.
  ChaosTerms terms(Index count) const;

  Size cells, nodes;
  std::unique_ptr<Basis> basis, tests, bubbles;  // the tests are the basis times the quadrature weights
  Matrix<double> fields;                         // (16, q_points)
};
