// The local problems of the spatial error estimator.
#pragma once

#include "chaos/multiplier.h"
#include "fem/basis.h"

namespace chaosfem {

struct BubbleProblems {
  const double* coefficient;  // t_0 at the sites
  int centre;                 // the point at which `weighting` is taken
  ConstBlock residuals;       // a row per number of the basis
  ConstBlock shares;          // (cells, bubbles): the part of its row that each local problem gets
  ConstBlock extra_diagonal;  // (cells, bubbles): Robin terms, or huge where a bubble is held at zero
};

// The squared energy of each cell's solution, with the modes weighted by a multiplier.
Buffer<double> bubble_norms(const Basis& basis, const Multiplier& weighting, const BubbleProblems& problems);

}  // namespace chaosfem
