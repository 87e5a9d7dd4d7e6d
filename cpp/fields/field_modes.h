// The modes of random fields at many sites. Arrays are (rows, sites), with sites a multiple of batch_size.
#pragma once

#include <vector>

#include "base/buffer.h"

namespace chaosfem {

Matrix<double> wave_modes(const kernels::Waves& waves, ConstBlock x);
Matrix<double> spline_modes(const kernels::Splines& splines, ConstBlock x);

// A Chebyshev series on [centre - radius, centre + radius].
struct Series {
  std::vector<double> coefficients;
  double centre, radius;
};
// sums += the sum over the rows of series[row](values[row])
void add_series(ConstBlock values, const std::vector<const Series*>& series, double* sums);

// The least and the greatest value of each row, as (rows, 2); NaN if a value is not finite.
Matrix<double> row_ranges(ConstBlock values);
// Slopes of log T from the linear ones, slopes * factors. As T nears zero its logarithm outruns them; the
// correction is fitted to the iteration counts of affine and squared fields.
Buffer<double> steepened(const double* slopes, const double* factors, Size size);
void exponentiate(Block values);

}  // namespace chaosfem
