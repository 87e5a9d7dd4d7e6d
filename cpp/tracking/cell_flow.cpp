#include "tracking/cell_flow.h"

#include <cmath>
#include <limits>
#include <utility>

namespace chaosfem::tracking {
namespace {

constexpr double infinity = std::numeric_limits<double>::infinity();

// A longer series takes fewer steps, each of which costs more.
constexpr int series_degree = 6;
// A step shrinks until the last two terms of its series are below this share of its length. The error is far smaller.
constexpr double last_terms_share = 1e-4;
constexpr double shrinking = 0.7;
// A step is this many times the τ at which the tangent meets a facet. A longer one reaches the facet more often, but
// from two on, a path could leave the cell and come back unseen.
constexpr double overshoot = 1.25;

// A path stalls where its speed is below this share of the flow's strength, or after so many steps in one cell.
constexpr double least_speed = 1e-9;
constexpr int most_steps = 1000;

// Newton's method ends with a change below this share of the root, which leaves an error of about its square.
constexpr double last_newton_change = 1e-6;
constexpr int most_newton_steps = 60;

double largest_coordinate(const Point& point) {
  return std::max({std::abs(point[0]), std::abs(point[1]), std::abs(point[2])});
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
}

// A piece of a path, as a Taylor series in τ.
class CellFlow::Arc {
 public:
  // Each term of the path gives that term of every monomial, and those give the path's next term.
  Arc(const CellFlow& flow, const Point& start) : cell_(flow.cell_) {
    const Monomials& monomials = flow.monomials_;
    double series[Monomials::most][series_degree];
    terms_[0] = start;
    for (int n = 0; n < series_degree; ++n) {
      Point rate = n == 0 ? flow.rates_[0] : Point{};
      for (int axis = 0; axis < monomials.dim(); ++axis) {
        series[1 + axis][n] = terms_[n][axis];
        add(terms_[n][axis], flow.rates_[1 + axis], rate);
      }
      for (int monomial = 1 + monomials.dim(); monomial < monomials.size(); ++monomial) {
        const auto [earlier, axis] = monomials[monomial];
        double term = 0;
        for (int k = 0; k <= n; ++k) term += series[earlier][k] * terms_[n - k][axis];
        series[monomial][n] = term;
        add(term, flow.rates_[monomial], rate);
      }
      add(1.0 / (n + 1), rate, terms_[n + 1]);
    }
  }

  double speed() const { return largest_coordinate(terms_[1]); }

  Point at(double tau) const {
    Point point = terms_[series_degree];
    for (int n = series_degree - 1; n >= 0; --n)
      for (std::size_t k = 0; k < point.size(); ++k) point[k] = point[k] * tau + terms_[n][k];
    return point;
  }

  // The τ at which the tangent is `slack` beyond a facet, and that facet.
  std::pair<double, int> straight_exit(double slack) const {
    double tau = infinity;
    int ahead = no_facet;
    for (int facet = 0; facet < cell_.facet_count(); ++facet) {
      const double approach = dot(cell_.normal(facet), terms_[1]);
      const double gap = gap_to(facet, slack);
      if (approach > 0 && gap < tau * approach) {
        tau = gap / approach;
        ahead = facet;
      }
    }
    return {tau, ahead};
  }

  // A step of up to `tau` for which the series holds.
  double trusted_step(double tau) const {
    const double last = largest_coordinate(terms_[series_degree]);
    const double second_last = largest_coordinate(terms_[series_degree - 1]);
    for (;; tau *= shrinking) {
      double last_terms = second_last + last * tau;
      for (int n = 2; n < series_degree; ++n) last_terms *= tau;
      if (!(last_terms > last_terms_share * speed())) return tau;
    }
  }

  // The τ at which the path is `slack` beyond a facet. At the τ `beyond`, it is further out.
  double crossing(int facet, double slack, double beyond) const {
    double gaps[series_degree + 1];
    gaps[0] = gap_to(facet, slack);
    for (int n = 1; n <= series_degree; ++n) gaps[n] = -dot(cell_.normal(facet), terms_[n]);

    // Newton's method starts from the far end, since a path may also have started on this facet.
    double before = 0;
    double tau = beyond;
    for (int iteration = 0; iteration < most_newton_steps; ++iteration) {
      double gap = gaps[series_degree];
      double slope = 0;
      for (int n = series_degree - 1; n >= 0; --n) {
        slope = slope * tau + gap;
        gap = gap * tau + gaps[n];
      }
      (gap < 0 ? beyond : before) = tau;
      const double next = tau - gap / slope;
      const bool is_bracketed = next >= before && next <= beyond;
      if (is_bracketed && std::abs(next - tau) <= last_newton_change * tau) return next;
      tau = is_bracketed ? next : (before + beyond) / 2;
    }
    return tau;
  }

 private:
  double gap_to(int facet, double slack) const { return std::max(cell_.depth(facet, terms_[0]) + slack, 0.0); }

  const ReferenceCell& cell_;
  std::array<Point, series_degree + 1> terms_{};
};

void CellFlow::set(const double* coefficients, View<const Point> functions, const double* storage) {
  const int size = monomials_.size();
  double sum_of_sizes = 0;
  for (int monomial = 0; monomial < size; ++monomial) {
    Point flux{};
    for (Size function = 0; function < functions.columns; ++function)
      add(coefficients[function], functions[monomial][function], flux);
    rates_[monomial] = flux;
    sum_of_sizes += std::abs(flux[0]) + std::abs(flux[1]) + std::abs(flux[2]);
  }
  // The flux is scaled to a size of one, since its powers in the user's units could overflow. If its size is zero,
  // subnormal or not finite, the particle stands still.
  strength_ = std::isnormal(sum_of_sizes) ? sum_of_sizes : 0;
  const double scale = strength_ > 0 ? 1 / strength_ : 0;
  for (int monomial = 0; monomial < size; ++monomial) {
    for (int axis = 0; axis < clock_entry; ++axis) rates_[monomial][axis] *= scale;
    rates_[monomial][clock_entry] = storage[monomial];
  }
}

double CellFlow::outflow(int facet, const Point& point) const {
  double values[Monomials::most];
  values[0] = 1;
  Point flux = rates_[0];
  for (int monomial = 1; monomial < monomials_.size(); ++monomial) {
    const auto [earlier, axis] = monomials_[monomial];
    values[monomial] = values[earlier] * point[axis];
    add(values[monomial], rates_[monomial], flux);
  }
  return strength_ * dot(cell_.normal(facet), flux);
}

Passage CellFlow::follow(const Point& start, double slack, double longest_time, std::vector<Point>* steps) const {
  Passage passage{start, no_facet, 0};
  if (strength_ == 0) return passage;
  passage.end[clock_entry] = 0;
  for (int step = 0; step < most_steps && passage.facet == no_facet && passage.time <= longest_time; ++step) {
    const Arc arc(*this, passage.end);
    if (!(arc.speed() > least_speed)) break;
    const auto [straight_tau, ahead] = arc.straight_exit(slack);
    if (straight_tau == 0 || ahead == no_facet) return {passage.end, ahead, passage.time};

    double tau = arc.trusted_step(overshoot * straight_tau);
    passage.end = arc.at(tau);
    // The facet ahead goes first, since the step then seldom passes another.
    for (int turn = 0, facet = ahead; turn < cell_.facet_count(); ++turn) {
      if (cell_.depth(facet, passage.end) < -slack) {
        tau = arc.crossing(facet, slack, tau);
        passage.end = arc.at(tau);
        passage.facet = facet;
      }
      if (++facet == cell_.facet_count()) facet = 0;
    }
    passage.time = passage.end[clock_entry] / strength_;
    if (steps) steps->push_back(passage.end);
  }
  if (passage.time > longest_time) passage.facet = no_facet;
  return passage;
}

}  // namespace chaosfem::tracking
