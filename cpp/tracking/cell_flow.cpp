#include "tracking/cell_flow.h"

namespace chaosfem::tracking {
namespace {

// A step shrinks by this factor until the last two terms of its series are small enough.
constexpr double shrinking = 0.7;

double largest_coordinate(const Point& point) {
  return std::max({std::abs(point[0]), std::abs(point[1]), std::abs(point[2])});
}

// A step of up to `tau` for which the series holds.
double trusted_step(const Arc& arc, double speed, double tau) {
  const double last = largest_coordinate(arc.terms[Arc::degree]);
  const double second_last = largest_coordinate(arc.terms[Arc::degree - 1]);
  for (;; tau *= shrinking) {
    double last_terms = second_last + last * tau;
    for (int n = 2; n < Arc::degree; ++n) last_terms *= tau;
    if (!(last_terms > arc.tolerances.last_terms * speed)) return tau;
  }
}

}  // namespace

Monomials::Monomials(View<const Index> powers) : dim_(int(powers.columns)), factors_{{0, 0}} {
  require(dim_ <= 3 && powers.rows > dim_ && powers.rows <= most, "too few or too many monomials");
  const auto factors_of = [&](int monomial) {
    for (int earlier = 0; earlier < monomial; ++earlier)
      for (int axis = 0; axis < dim_; ++axis) {
        bool fits = true;
        for (int a = 0; a < dim_; ++a) fits = fits && powers[monomial][a] == Size(powers[earlier][a]) + (a == axis);
        if (fits) return Factors{earlier, axis};
      }
    throw std::invalid_argument("a monomial comes before its factors");
  };
  for (int monomial = 1; monomial < powers.rows; ++monomial) factors_.push_back(factors_of(monomial));
  for (int axis = 0; axis < dim_; ++axis)
    require(factors_[1 + axis].earlier == 0 && factors_[1 + axis].axis == axis, "the coordinates must come first");
  const auto is_same = [](Factors a, Factors b) { return a.earlier == b.earlier && a.axis == b.axis; };
  is_plane_ = dim_ == 2 && std::size_t(size()) <= std::size(plane_factors) &&
              std::equal(factors_.begin(), factors_.end(), plane_factors, is_same);
}

double CellFlow::prepare(const double* coefficients, View<const Point> functions, const double* determinant,
                         double porosity, Point* rates) {
  double sum_of_sizes = 0;
  for (Size monomial = 0; monomial < functions.rows; ++monomial) {
    Point flux{};
    for (Size function = 0; function < functions.columns; ++function)
      flux += coefficients[function] * functions[monomial][function];
    rates[monomial] = flux;
    sum_of_sizes += std::abs(flux[0]) + std::abs(flux[1]) + std::abs(flux[2]);
  }
  // The flux is scaled to a size of one, since its powers in the user's units could overflow. If its size is zero,
  // subnormal or not finite, the particle stands still.
  const double strength = std::isnormal(sum_of_sizes) ? sum_of_sizes : 0;
  const double scale = strength > 0 ? 1 / strength : 0;
  for (Size monomial = 0; monomial < functions.rows; ++monomial)
    rates[monomial] = (scale * rates[monomial]).with_clock(porosity * determinant[monomial]);
  return strength;
}

Point CellFlow::rates_at(const Point& point) const {
  return monomials_.visit([&](const auto& monomials) {
    const int count = monomials.size();
    double values[Monomials::most];
    Point rates = rates_[0];
    for (int axis = 0; axis < monomials.dim(); ++axis) {
      values[1 + axis] = point[axis];
      rates += point[axis] * rates_[1 + axis];
    }
#pragma GCC unroll 12
    for (int monomial = 1 + monomials.dim(); monomial < count; ++monomial) {
      const auto [earlier, axis] = monomials[monomial];
      values[monomial] = values[earlier] * values[1 + axis];
      rates += values[monomial] * rates_[monomial];
    }
    return rates;
  });
}

// Each term of the path gives that term of every monomial, and those give the path's next term.
Arc CellFlow::series_from(const Point& start) const {
  return monomials_.visit([&](const auto& monomials) {
    const int count = monomials.size();
    Arc arc{cell_, tolerances_};
    double series[Monomials::most][Arc::degree];
    arc.terms[0] = start;
#pragma GCC unroll 6
    for (int n = 0; n < Arc::degree; ++n) {
      Point rate = n == 0 ? rates_[0] : Point{};
      for (int axis = 0; axis < monomials.dim(); ++axis) {
        series[1 + axis][n] = arc.terms[n][axis];
        rate += arc.terms[n][axis] * rates_[1 + axis];
      }
#pragma GCC unroll 12
      for (int monomial = 1 + monomials.dim(); monomial < count; ++monomial) {
        const auto [earlier, axis] = monomials[monomial];
        double term = 0;
        for (int k = 0; k <= n; ++k) term += series[earlier][k] * series[1 + axis][n - k];
        series[monomial][n] = term;
        rate += term * rates_[monomial];
      }
      arc.terms[n + 1] = 1.0 / (n + 1) * rate;
    }
    return arc;
  });
}

Passage CellFlow::follow(const Point& start, double slack, double longest_time, std::vector<Point>* steps) const {
  Passage passage{start};
  if (strength_ == 0) return passage;
  passage.end = start.with_clock(0);
  for (int step = 0; step < most_steps && passage.goes_on(); ++step) {
    const Arc arc = series_from(passage.end);
    const double speed = largest_coordinate(arc.terms[1]);
    if (!(speed > least_speed)) break;
    const auto [straight_tau, ahead] = arc.straight_exit(slack);
    if (straight_tau == 0 || ahead == no_facet) {
      passage.facet = ahead;
      break;
    }
    arc.advance(trusted_step(arc, speed, overshoot * straight_tau), ahead, slack, longest_time * strength_, passage);
    if (steps) steps->push_back(passage.end);
  }
  passage.time = passage.end.clock() / strength_;
  return passage;
}

}  // namespace chaosfem::tracking
