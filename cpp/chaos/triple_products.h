// The non-zero triple products E[p_alpha p_beta p_gamma] between two index sets.
#pragma once

#include <optional>

#include "chaos/indices.h"

namespace chaosfem {

// E[p_i p_j p_k] of one parameter, in an array (rows, columns, terms).
struct TripleTable {
  const double* values = nullptr;
  Size rows = 0, columns = 0, terms = 0;
  bool symmetric = false;  // then products with an odd i + j + k vanish
};

struct TripleProducts {
  Index rows, columns;
  IndexTable gammas;                         // those that couple anything
  std::vector<kernels::Coupling> couplings;  // by rising row
};

// Which gammas the coefficient has.
struct Support {
  Index parameters;  // it depends on the first so many
  int degree;        // largest total degree
  std::optional<IndexRows> members;
};

// `tables` has an entry per parameter up to the last one that the sets use. What vanishes is decided by the
// triangle rule and by symmetry, never by size. Throws std::length_error on passing `limit` non-zeros.
TripleProducts triple_products(IndexRows rows, IndexRows columns, const std::vector<TripleTable>& tables,
                               const Support& support, Size limit);

}  // namespace chaosfem
