#include "tracking/well_flow.h"

namespace chaosfem::tracking {
namespace {

// The next step is this share of the one that the error would allow, and changes by no more than that factor.
constexpr double caution = 0.85;
constexpr double most_change = 5;
// A step towards a bore covers this share of the way to its axis, so that none leaps over it. A step away from it may
// be that many times the distance.
constexpr double approaching_share = 0.7;
constexpr double receding_share = 4;
// The entry to a bore is found to a millionth of the step.
constexpr int halvings = 20;

}  // namespace

WellFlow::WellFlow(const CellFlow& of_mesh, const CellFlow& polynomial, const PatchCell& cell,
                   const std::vector<NearWell>& wells)
    : of_mesh_(of_mesh), polynomial_(polynomial), patch_cell_(cell), wells_(wells), strength_(polynomial.strength()) {
  for (const NearWell& near : wells) strength_ += std::abs(near.rate);
}

inline WellFlow::Frame WellFlow::frame_at(const Point& point) const {
  const auto& terms = patch_cell_.terms;
  const double x = point[0], y = point[1], z = point[2];
  // The terms of the map at this z.
  std::array<Point, 4> flat{terms[0], terms[1], terms[2], terms[3]};
  Point along_z{0, 0, 1};
  if (polynomial_.cell().dim() == 3) {
    for (int term = 0; term < 4; ++term) flat[term] += z * terms[4 + term];
    along_z = terms[4] + y * terms[6] + x * (terms[5] + y * terms[7]);
  }
  const Point along_x = flat[1] + y * flat[3];
  return {flat[0] + y * flat[2] + x * along_x, {along_x, flat[2] + x * flat[3], along_z}};
}

inline Point WellFlow::offset(const Frame& frame, const NearWell& near) const {
  return patch_cell_.first_vertex - near.well->start() + frame.x;
}

[[gnu::always_inline]] inline Point WellFlow::rates_at(const Point& point) const {
  const Frame frame = frame_at(point);
  Point flux;
  for (const NearWell& near : wells_)
    if (near.rate != 0) flux += near.rate / strength_ * near.well->flux(offset(frame, near));
  // The rows of det J times J⁻¹.
  const auto& [first, second, third] = frame.columns;
  std::array<Point, 3> rows{Point{second[1], -second[0]}, Point{-first[1], first[0]}, Point{}};
  if (polynomial_.cell().dim() == 3) rows = {cross(second, third), cross(third, first), cross(first, second)};
  const Point of_wells{dot(rows[0], flux), dot(rows[1], flux), dot(rows[2], flux)};

  const Point own = polynomial_.rates_at(point);
  const Point rates = polynomial_.strength() / strength_ * own + std::copysign(1.0, dot(rows[0], first)) * of_wells;
  return rates.with_clock(own.clock());
}

Point WellFlow::slope(const Point& point) const {
  const ReferenceCell& cell = polynomial_.cell();
  Point rates = rates_at(point);
  for (int facet = 0; facet < cell.facet_count(); ++facet) {
    if (patch_cell_.sides[facet] != Side::wall) continue;
    const double depth = cell.depth(facet, point);
    if (!(depth < 1)) continue;
    const Point arm = cell.arm_towards(facet, point);
    const Point foot = point + depth / (1 - depth) * arm;
    rates += (of_mesh_.outflow(facet, foot) / strength_ - dot(cell.normal(facet), rates_at(foot))) * arm;
  }
  const double speed = length(rates);
  return (speed > least_speed ? 1 / speed : infinity) * rates;
}

double WellFlow::safe_step(const Frame& frame, const Point& slope) const {
  const Point velocity = slope[0] * frame.columns[0] + slope[1] * frame.columns[1] + slope[2] * frame.columns[2];
  double reach = infinity;
  for (const NearWell& near : wells_) {
    const Point arm = near.well->from_axis(offset(frame, near));
    const double share = dot(arm, velocity) > 0 ? receding_share : approaching_share;
    reach = std::min(reach, share * std::max(length(arm), near.well->radius()));
  }
  return reach / length(velocity);
}

int WellFlow::taking_well(const Frame& frame) const {
  for (const NearWell& near : wells_)
    if (near.takes && near.well->holds(offset(frame, near))) return near.number;
  return no_well;
}

Point WellFlow::entry_to_bore(const Arc& arc, double inside) const {
  double outside = 0;
  for (int halving = 0; halving < halvings; ++halving) {
    const double middle = (outside + inside) / 2;
    (taking_well(frame_at(arc.at(middle))) == no_well ? outside : inside) = middle;
  }
  return arc.at(inside);
}

Passage WellFlow::follow(const Point& start, double slack, double longest_time, std::vector<Point>* steps) const {
  Frame frame = frame_at(start);
  Passage passage{start, no_facet, taking_well(frame)};
  if (!std::isnormal(strength_)) return passage;
  passage.end = start.with_clock(0);
  Point first = slope(start);
  const Tolerances& tolerances = polynomial_.tolerances();
  double proposed = infinity;
  for (int step = 0; step < most_steps && passage.goes_on() && std::isfinite(first.clock()); ++step) {
    Arc arc{polynomial_.cell(), tolerances, {passage.end, first}};
    const auto [straight_tau, ahead] = arc.straight_exit(slack);
    if (straight_tau == 0 || ahead == no_facet) {
      passage.facet = ahead;
      break;
    }
    const double size = std::min({proposed, overshoot * straight_tau, safe_step(frame, first)});
    const Point second = slope(passage.end + size / 2 * first);
    const Point third = slope(passage.end + 0.75 * size * second);
    const Point mean = 2.0 / 9 * first + 1.0 / 3 * second + 4.0 / 9 * third;
    const Point last = slope(passage.end + size * mean);

    const Point miss = mean - (7.0 / 24 * first + 0.25 * second + 1.0 / 3 * third + 0.125 * last);
    const double error = std::max(length(miss), std::abs(miss.clock() / mean.clock())) / tolerances.lower_order;
    proposed = size * (error >= 0 ? std::clamp(caution / std::sqrt(error), 1 / most_change, most_change) : 0.5);
    if (!(error <= 1)) {
      if (proposed < least_speed * least_speed) break;
      continue;
    }

    arc.terms[2] = 1 / size * (3 * mean - 2 * first - last);
    arc.terms[3] = 1 / (size * size) * (first + last - 2 * mean);
    const double reached = arc.advance(size, ahead, slack, longest_time * strength_, passage);
    frame = frame_at(passage.end);
    if (const int well = taking_well(frame); well != no_well) {
      passage = {entry_to_bore(arc, reached), no_facet, well};
    } else if (steps && length(last - first) > tolerances.straight_angle) {
      steps->push_back(arc.at(reached / 2));
    }
    if (steps) steps->push_back(passage.end);
    first = last;
  }
  passage.time = passage.end.clock() / strength_;
  return passage;
}

}  // namespace chaosfem::tracking
