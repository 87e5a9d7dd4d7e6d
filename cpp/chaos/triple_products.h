// The non-zero triple products E[p_alpha p_beta p_gamma] between two index sets.
//
// A coefficient with the expansion sum of t_gamma p_gamma acts on chaos coefficients as the sum of t_gamma G_gamma,
// where G_gamma[alpha][beta] = E[p_alpha p_beta p_gamma]. The parameters are independent, so this is a product over
// the parameters of factors E[p_i p_j p_k], for the degrees i, j and k that alpha, beta and gamma have there.
//
// The polynomials are orthonormal. So a factor vanishes unless |i - j| <= k <= i + j, which is the *triangle rule*,
// and it is one if i = j and k = 0.
#pragma once

#include <optional>

#include "chaos/indices.h"

namespace chaosfem {

// The factors E[p_i p_j p_k] of one parameter.
struct TripleTable {
  const double* values = nullptr;  // (rows, columns, terms)
  Size rows = 0;
  Size columns = 0;
  Size terms = 0;
  bool symmetric = false;  // whether the distribution is; then the factors with an odd i + j + k vanish

  double at(int i, int j, int k) const {
    require(i < rows && j < columns && k < terms, "a table of triple products is too small");
    return values[(i * columns + j) * terms + k];
  }
};

// The matrices G_gamma, each of shape (rows, columns), as one list of their non-zeros.
struct TripleProducts {
  Index rows;
  Index columns;
  IndexTable gammas;                  // those with any non-zero; a coupling's term is a number in here
  List<kernels::Coupling> couplings;  // by rising row, and within it by rising column
};

// The gammas that the coefficient has.
struct Support {
  Index parameters;                  // they use only the parameters below this
  int degree;                        // their largest total degree
  std::optional<IndexRows> members;  // if set, they are also among these
};

// The products for alpha in `rows`, beta in `columns` and gamma in `support`.
//
// `tables` has an entry per parameter up to the last one that the sets use. What vanishes is decided by the
// triangle rule and by symmetry, never by size. Throws std::length_error on passing `limit` non-zeros.
TripleProducts triple_products(IndexRows rows, IndexRows columns, const std::vector<TripleTable>& tables,
                               const Support& support, Size limit);

}  // namespace chaosfem
