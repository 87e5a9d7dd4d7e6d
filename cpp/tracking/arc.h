// A piece of a path as a polynomial in a parameter τ, and where it meets a facet or a time.
#pragma once

#include <utility>

#include "tracking/reference_cell.h"

namespace chaosfem::tracking {

// A step is this many times the τ at which the tangent meets a facet. A longer one reaches the facet more often, but
// from two on, a path could leave the cell and come back unseen.
constexpr double overshoot = 1.25;
// A path stalls where its speed is below this share of the flow's strength, or after so many steps in one cell.
constexpr double least_speed = 1e-9;
constexpr int most_steps = 1000;

// How closely steps follow a path. Larger numbers take fewer steps, and the errors are far smaller than they.
struct Tolerances {
  double last_terms;      // of a series, as a share of its step's length
  double lower_order;     // the error of that of a Runge-Kutta pair, as a share of the step
  double last_change;     // of Newton's method for an exit, as a share of the root. It leaves about its square.
  double straight_angle;  // a step near a well that turns by more than about this gives a kept path its middle too
};
constexpr Tolerances strict{1e-4, 1e-3, 1e-6, 0.08};
constexpr Tolerances loose{3e-3, 4e-3, 1e-2, 0.15};

constexpr int no_well = -1;

// Where a path through a cell ends, and how long it takes. A path that still goes on at its end has stalled.
struct Passage {
  Point end;
  int facet = no_facet;
  int well = no_well;
  bool is_late = false;  // whether its time has run out
  double time = 0;

  bool goes_on() const { return facet == no_facet && well == no_well && !is_late; }
};

struct Arc {
  // A longer series takes fewer steps, each of which costs more.
  static constexpr int degree = 6;
  template <class Value>
  using Terms = std::array<Value, degree + 1>;

  Point at(double tau) const { return value(terms, tau); }

  // The τ at which the tangent is `slack` beyond a facet, and that facet.
  std::pair<double, int> straight_exit(double slack) const {
    double tau = infinity;
    int ahead = no_facet;
    for (int facet = 0; facet < cell.facet_count(); ++facet) {
      const double approach = dot(cell.normal(facet), terms[1]);
      const double own = approach > 0 ? gap_to(facet, slack) / approach : infinity;
      ahead = own < tau ? facet : ahead;
      tau = std::min(tau, own);
    }
    return {tau, ahead};
  }

  // Moves the end of the passage on to `tau`, unless it is `slack` beyond a facet or its clock shows `latest` before
  // that. Returns the τ that it reaches.
  double advance(double tau, int ahead, double slack, double latest, Passage& passage) const {
    Terms<double> gaps;
    passage.end = at(tau);
    // The facet ahead goes first, since the step then seldom passes another.
    for (int turn = 0, facet = ahead; turn < cell.facet_count(); ++turn) {
      if (cell.depth(facet, passage.end) < -slack) {
        gaps[0] = gap_to(facet, slack);
        for (int n = 1; n <= degree; ++n) gaps[n] = -dot(cell.normal(facet), terms[n]);
        tau = closing(gaps, tau);
        passage.end = at(tau);
        passage.facet = facet;
      }
      if (++facet == cell.facet_count()) facet = 0;
    }
    if (passage.end.clock() > latest) {
      for (int n = 0; n <= degree; ++n) gaps[n] = -terms[n].clock();
      gaps[0] += latest;
      tau = gaps[0] > 0 ? closing(gaps, tau) : 0;
      passage = {at(tau), no_facet, no_well, true};
    }
    return tau;
  }

  const ReferenceCell& cell;
  const Tolerances& tolerances;
  Terms<Point> terms{};

 private:
  // By Estrin's scheme, whose products need not wait for each other.
  template <class Value>
  static Value value(const Terms<Value>& of, double tau) {
    static_assert(degree == 6);
    const double square = tau * tau;
    return (of[0] + tau * of[1]) + square * (of[2] + tau * of[3]) +
           square * square * ((of[4] + tau * of[5]) + square * of[6]);
  }

  double gap_to(int facet, double slack) const {
    // A step across a smaller gap could be lost in rounding.
    constexpr double least_gap = 1e-15;
    const double gap = cell.depth(facet, terms[0]) + slack;
    return gap > least_gap ? gap : 0;
  }

  // The τ at which a gap with these terms is zero. At the τ `beyond`, it is negative.
  double closing(const Terms<double>& gaps, double beyond) const {
    constexpr int most_iterations = 60;
    Terms<double> slopes{};
    for (int n = 1; n <= degree; ++n) slopes[n - 1] = n * gaps[n];

    // It starts from the far end, since a path may also have started on the facet that it leaves by.
    double before = 0;
    double tau = beyond;
    for (int iteration = 0; iteration < most_iterations; ++iteration) {
      const double gap = value(gaps, tau);
      beyond = gap < 0 ? tau : beyond;
      before = gap < 0 ? before : tau;
      const double next = tau - gap / value(slopes, tau);
      const bool is_bracketed = next >= before && next <= beyond;
      if (is_bracketed && std::abs(next - tau) <= tolerances.last_change * tau) return next;
      tau = is_bracketed ? next : (before + beyond) / 2;
    }
    return tau;
  }
};

}  // namespace chaosfem::tracking
