// The local problems of the spatial error estimator.
#pragma once

#include "chaos/multiplier.h"
#include "fem/basis.h"

namespace chaosfem {

struct BubbleProblems {
  const Multiplier* column;  // the first column of the coefficient's matrix on modes
  Index mean_mode;
  const double* coefficient;  // t_0 at the sites
  int centre;                 // the point at which `weighting` is taken
  ConstBlock residuals;       // a row per number of the basis
  ConstBlock shares;          // (cells, bubbles): the part of its row that each local problem gets
  ConstBlock extra_diagonal;  // (cells, bubbles): Robin terms, or huge where a bubble is held at zero
};

// The squared energies of the local solutions.
struct BubbleNorms {
  Matrix<double> cells;  // (cells, 2): of the mean, and of the random part
  Buffer<double> modes;  // of the random part, whose modes the multiplier weights
};

BubbleNorms bubble_norms(const Basis& basis, const Multiplier& weighting, const BubbleProblems& problems);

}  // namespace chaosfem
