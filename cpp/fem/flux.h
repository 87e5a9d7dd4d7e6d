// Matrix-free integrals of (M grad u), with M a multiplier.
//
// Blocks may stop short of the last functions. Those count as zero in an input and are left out of an
// output; spaces number their Dirichlet nodes last for that reason.
#pragma once

#include "chaos/multiplier.h"
#include "fem/cells.h"

namespace chaosfem {

// output[j] = the sum over the sites of (M grad u) . test_j. The test gradients carry the quadrature weights.
void flux_product(const Basis& trial, const Basis& test, const Multiplier& multiplier, ConstBlock input, Block output,
                  bool add = false);

// The integral of scale * |M grad u|^2, for each output of M.
Buffer<double> gradient_norms(const Basis& trial, const Multiplier& multiplier, ConstBlock input);

// The gradient of u at some sites, as a block with the rows (axis, site).
Matrix<double> site_gradients(const Basis& trial, ConstBlock input, const Size* sites, Size count);

}  // namespace chaosfem
