// One particle's flow within one cell, and the path that follows it.
//
// A particle moves at dx/dt = flux / porosity. Piola's transform makes a Raviart-Thomas flux a polynomial q on the
// reference cell. With a parameter τ along the path,
//
//   dξ/dτ = q(ξ),    dt/dτ = porosity |det J|.
//
// Both right-hand sides are polynomials in ξ. So the Taylor series ξ(τ) = Σ ξ_n τ^n follows from a recurrence:
// (n + 1) ξ_{n+1} is term n of q(ξ(τ)), which only needs ξ_0, ..., ξ_n. The time t is a fourth coordinate, the *clock*.
#pragma once

#include <vector>

#include "tracking/reference_cell.h"

namespace chaosfem::tracking {

// Products of powers of the coordinates. The first is one, and the coordinates themselves come next.
class Monomials {
 public:
  static constexpr int most = 54;  // on a triquadratic hexahedron
  // A monomial is an earlier one times a coordinate.
  struct Factors {
    int earlier, axis;
  };

  // `powers` is (monomials, dim).
  explicit Monomials(View<const Index> powers);

  int dim() const { return dim_; }
  int size() const { return int(factors_.size()); }
  Factors operator[](int monomial) const { return factors_[monomial]; }

 private:
  int dim_;
  std::vector<Factors> factors_;
};

// Where a path through a cell ends, and how long it takes. A path that stalls ends on `no_facet`.
struct Passage {
  Point end;
  int facet;
  double time;
};

class CellFlow {
 public:
  CellFlow(const ReferenceCell& cell, const Monomials& monomials) : cell_(cell), monomials_(monomials) {}

  // Sets q = Σ_f coefficients[f] functions[:, f], for the basis `functions` (monomials, coefficients). `storage`
  // (monomials) is the polynomial porosity |det J|.
  void set(const double* coefficients, View<const Point> functions, const double* storage);

  // About the largest flux in the cell.
  double strength() const { return strength_; }
  // The flux out through a facet, per measure of the reference facet. Both sides of a facet use the same measure.
  double outflow(int facet, const Point& point) const;

  // Follows the flow until the path is `slack` beyond a facet. It stalls if that takes more than the `longest_time`.
  // The end of each step is added to `steps`, unless that is null.
  Passage follow(const Point& start, double slack, double longest_time, std::vector<Point>* steps) const;

 private:
  class Arc;

  const ReferenceCell& cell_;
  const Monomials& monomials_;
  // The right-hand sides by monomial: q / strength in the coordinates, and porosity |det J| in the clock's entry.
  std::array<Point, Monomials::most> rates_{};
  double strength_ = 0;
};

}  // namespace chaosfem::tracking
