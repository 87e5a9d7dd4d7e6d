// Chooses a quadrature point of the fine mesh for each entry of the stiffness matrix on an algebraic coarse level.
//
// A coarse function is a sum of fine ones, psi_i = Σ_k P[k][i] phi_k, and the entry ∫ t_0 grad psi_i . grad psi_j runs
// over many cells. The coarse level takes the random coefficient of that entry at one *representative point*. Among a
// sample of the points, this has the highest positive score, with c = t_0 times the point's measure:
//
//   i < j:  -c grad psi_i . grad psi_j |psi_i psi_j|
//   i = j:   c grad psi_i . grad (Σ_k psi_k) |psi_i|
//
// The first adds much to the integral, and lies between the peaks of the two functions. So it is in the material that
// carries the flow between them. The second stands for the row sum, which is the flow to the Dirichlet nodes. An entry
// without a positive score, as is any below the diagonal, gets the point with the highest c |psi_i|.
#pragma once

#include "fem/basis.h"
#include "linalg/sparse.h"

namespace chaosfem {

struct PointSearch {
  ConstBlock values;          // (points, functions) on the reference cell
  const double* conductance;  // (q_points): c
  int point;                  // the one that is tried in each cell, with the copies that follow it
};

struct RepresentativePoints {
  Buffer<Size> q_points;  // (non-zeros of the coarse matrix)
  Buffer<double> merits;  // (the same): of searches on several parts of a mesh, the highest has the best point
};

// `coarse` has the pattern of Pᵀ K P. The prolongation P is (free fine dofs, coarse functions).
RepresentativePoints representative_points(const Basis& basis, const PointSearch& search,
                                           const SparseMatrix& prolongation, const SparseMatrix& coarse);

}  // namespace chaosfem
