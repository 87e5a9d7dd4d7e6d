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

#include "tracking/arc.h"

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

  // Calls use(these monomials). Those of the plane come as constants, so that its loops are unrolled.
  template <class Use>
  auto visit(Use use) const {
    if (is_plane_ && size() == 6) return use(InPlane<6>());
    if (is_plane_ && size() == 8) return use(InPlane<8>());
    if (is_plane_ && size() == 10) return use(InPlane<10>());
    if (is_plane_ && size() == 15) return use(InPlane<15>());
    return use(*this);
  }

 private:
  // 1, x, y, x², xy, y², x²y, xy², x³, y³, x²y², x³y, xy³, x³y², x²y³
  static constexpr Factors plane_factors[] = {{0, 0}, {0, 0}, {0, 1}, {1, 0}, {1, 1}, {2, 1},  {3, 1}, {4, 1},
                                              {3, 0}, {5, 1}, {6, 1}, {6, 0}, {7, 1}, {10, 0}, {10, 1}};
  template <int count>
  struct InPlane {
    static constexpr int dim() { return 2; }
    static constexpr int size() { return count; }
    constexpr Factors operator[](int monomial) const { return plane_factors[monomial]; }
  };

  int dim_;
  bool is_plane_;
  std::vector<Factors> factors_;
};

class CellFlow {
 public:
  // Writes the right-hand sides by monomial to `rates`: q / strength in the coordinates, and porosity |det J| in the
  // clock's entry. Here q = Σ_f coefficients[f] functions[:, f], for the basis `functions` (monomials, coefficients),
  // and `determinant` (monomials) is |det J|. Returns the strength.
  static double prepare(const double* coefficients, View<const Point> functions, const double* determinant,
                        double porosity, Point* rates);

  // The `tolerances` and the `rates` must outlive the flow.
  CellFlow(const ReferenceCell& cell, const Monomials& monomials, const Tolerances& tolerances, const Point* rates,
           double strength)
      : cell_(cell), monomials_(monomials), tolerances_(tolerances), rates_(rates), strength_(strength) {}

  const ReferenceCell& cell() const { return cell_; }
  const Tolerances& tolerances() const { return tolerances_; }
  // About the largest flux in the cell.
  double strength() const { return strength_; }
  Point rates_at(const Point& point) const;
  // The flux out through a facet, per measure of the reference facet. Both sides of a facet use the same measure.
  double outflow(int facet, const Point& point) const { return strength_ * dot(cell_.normal(facet), rates_at(point)); }

  // Follows the flow until the path is `slack` beyond a facet, or for the `longest_time`. The end of each step is added
  // to `steps`, unless that is null.
  Passage follow(const Point& start, double slack, double longest_time, std::vector<Point>* steps) const;

 private:
  Arc series_from(const Point& start) const;

  const ReferenceCell& cell_;
  const Monomials& monomials_;
  const Tolerances& tolerances_;
  const Point* rates_;
  double strength_;
};

}  // namespace chaosfem::tracking
