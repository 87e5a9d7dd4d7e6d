// The spatial modes a_m(x) of a random field a_0(x) + Σ a_m(x) y_m, and functions of them, at many points.
//
// Arrays are (rows, q_points), where q_points is a multiple of batch_size.
#pragma once

#include <vector>

#include "base/buffer.h"

namespace chaosfem {

// (modes, q_points): the modes at the points x (dim, q_points). kernels/kernels.h gives their formulas.
Matrix<double> wave_modes(const kernels::Waves& waves, ConstBlock x);
Matrix<double> spline_modes(const kernels::Splines& splines, ConstBlock x);

// Σ_k coefficients[k] T_k((s - centre) / radius), a Chebyshev series in s.
struct Series {
  std::vector<double> coefficients;
  double centre, radius;
};
// sums (q_points) += Σ_row series[row](values[row])
void add_series(ConstBlock values, const std::vector<const Series*>& series, double* sums);

// The least and the greatest value of each row, as (rows, 2); NaN if a value is not finite.
Matrix<double> row_ranges(ConstBlock values);
// The slopes (size) of an exponential that is fitted to a coefficient T = f(a), for the preconditioners:
//
//   l (1 + growth min(l², largest_square)),    l = slopes * factors.
//
// With the factors f'(a_0) / t_0, l is the slope of log T to first order. As T nears zero, log T falls faster than
// that. The two constants of the correction are fitted to the iteration counts of affine and squared fields.
Buffer<double> steepened(const double* slopes, const double* factors, Size size);
// Replaces each value v by exp(v).
void exponentiate(Block values);

}  // namespace chaosfem
