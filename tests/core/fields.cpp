// The kernels of random fields, against the standard library's functions.
#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "check.h"
#include "fields/field_modes.h"
#include "kernels/fixture.h"

namespace {

// Not a whole number of the kernels' tiles. The coordinates from filled_block lie between 0.3 and 0.9.
constexpr Size q_points = 25 * batch_size;

}  // namespace

CHECK(waves_are_cosines) {
  const double pi = std::acos(-1.0);
  const double origin[] = {0.25, -1};
  const double frequencies[] = {3, 17.5, 0.5};
  const double phases[] = {0, -0.5, 0.125};
  const double amplitudes[] = {2, -0.5};
  const Index axes[] = {0, 0, 1};
  const Index wave_of[] = {0, 2, 1, 2};
  kernels::Waves waves{2, 3, 2, origin, frequencies, phases, amplitudes, axes, wave_of, false};
  const Matrix<double> x = filled_block(2, q_points);
  const Matrix<double> values = wave_modes(waves, x.view());
  waves.sum_squares = true;
  const Matrix<double> squares = wave_modes(waves, x.view());

  for (Size q_point = 0; q_point < q_points; ++q_point) {
    const auto wave = [&](int w) {
      return std::cos(pi * (frequencies[w] * (x[axes[w]][q_point] - origin[axes[w]]) + phases[w]));
    };
    const double first = amplitudes[0] * wave(0) * wave(2);
    const double second = amplitudes[1] * wave(1) * wave(2);
    expect_close(values[0][q_point], first, "the first mode");
    expect_close(values[1][q_point], second, "the second mode");
    expect_close(squares[0][q_point], first * first + second * second, "the sum of squares");
  }
}

// B-splines reproduce a bilinear function from its values at their centres.
CHECK(splines_reproduce_bilinear_functions) {
  constexpr Index modes = 6;
  const double origin[] = {0, 0};
  const double spacing[] = {0.25, 0.2};
  const Index intervals[] = {4, 5};
  const auto function = [](int mode, double x, double y) { return (mode + x) * (1 - 2 * y); };
  std::vector<double> coefficients;
  for (int i = -1; i <= intervals[0] + 1; ++i)
    for (int j = -1; j <= intervals[1] + 1; ++j)
      for (int mode = 0; mode < padded(modes); ++mode)
        coefficients.push_back(function(mode, i * spacing[0], j * spacing[1]));

  const Matrix<double> x = filled_block(2, q_points);
  const Matrix<double> values =
      spline_modes({2, modes, padded(modes), origin, spacing, coefficients.data(), intervals}, x.view());
  for (int mode = 0; mode < modes; ++mode)
    for (Size q_point = 0; q_point < q_points; ++q_point)
      expect_close(values[mode][q_point], function(mode, x[0][q_point], x[1][q_point]), "a value");
}

CHECK(chebyshev_series_are_sums_of_cosines) {
  const Series series{{0.5, -1, 0.25, 2, -0.125}, 0.5, 0.75};
  const Matrix<double> x = filled_block(1, q_points);
  Buffer<double> sums(q_points, 1.0);
  add_series(x.view(), {&series}, sums.data());
  for (Size q_point = 0; q_point < q_points; ++q_point) {
    const double angle = std::acos((x[0][q_point] - series.centre) / series.radius);
    double expected = 1;
    for (std::size_t k = 0; k < series.coefficients.size(); ++k)
      expected += series.coefficients[k] * std::cos(k * angle);
    expect_close(sums[q_point], expected, "a sum");
  }
}

CHECK(ranges_notice_values_that_are_not_finite) {
  Matrix<double> values = filled_block(3, q_points);
  values[1][13] = std::numeric_limits<double>::infinity();
  values[2][q_points - 1] = std::numeric_limits<double>::quiet_NaN();
  const Matrix<double> ranges = row_ranges(values.view());
  expect(ranges[0][0] == *std::min_element(values[0], values[1]), "the least value is found");
  expect(ranges[0][1] == *std::max_element(values[0], values[1]), "the greatest value is found");
  expect(std::isnan(ranges[1][0]) && std::isnan(ranges[2][1]), "the other ranges are NaN");
}
