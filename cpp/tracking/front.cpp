#include "tracking/front.h"

#include <optional>

#include "base/parallel.h"
#include "tracking/walk.h"

namespace chaosfem::tracking {
namespace {

// So many tubes are there before any is halved.
constexpr Size first_tubes = 16;
// The end of a tube may leave this share of the zone's area in doubt. The error is a small part of that.
constexpr double doubtful_share = 0.01;
// A path that crosses the boundary is carried on by this share of its cell's width, so that a chord between two such
// ends does not cut off the boundary's own points.
constexpr double overhang = 0.25;
// A particle may start between two paths on a facet that both cross, at the mean of their times. Those may differ by
// this share of the zone's time, and the bend of a circle around the well may cause that error. Larger shares skip more
// of the way from the bore, and outline a zone less closely.
constexpr double most_lag = 0.02;
constexpr double most_bend = 0.002;
// A path that is shorter than this share of the radius has gone straight back into the bore.
constexpr double least_length = 1e-3;

double square_distance(const Point& first, const Point& second) {
  const double x = first[0] - second[0], y = first[1] - second[1];
  return x * x + y * y;
}

struct Ray {
  double length() const { return lengths.back(); }

  Path path;
  std::vector<double> lengths;  // from the bore to each waypoint
  Point tip;                    // the end, with any overhang
};

// A waypoint of each of two paths.
using Marks = std::array<std::size_t, 2>;

// How far two paths keep together. They do up to the waypoints `passed`, and the `foot` lies beside the last of these.
struct Tube {
  bool parts = false;
  Marks passed;
  int leader = 0;  // the one that goes on
  Point foot{};
  std::optional<Marks> gate{};  // the last place at which a particle may start between them
};

class Front {
 public:
  Front(const Tracker& tracker, const Flow& flow, double time)
      : tracker_(tracker), flow_(flow), time_(time), walk_(tracker, flow, Walk::Aim::origins) {}

  std::vector<Point> outline(Size draw, const Rim& rim, std::uint8_t* is_reached) {
    if (!(flow_.rates[rim.well][draw] > 0)) return {};
    draw_ = draw;
    rim_ = &rim;
    well_ = &tracker_.wells()[rim.well];
    is_reached_ = is_reached;
    is_lost_ = false;
    polygon_.clear();
    // A step errs by a share of its cell. Where the zone is wider than a cell, the outline's chords err by more.
    walk_.loosen_below(flow_.rates[rim.well][draw]);

    const Size span = rim.points.rows / first_tubes;
    for (Size k = 0; k < first_tubes; ++k) launch(k * span, rays_[k]);
    area_ = likely_area();
    for (Size k = 0; k < first_tubes; ++k)
      join(rays_[k], rays_[(k + 1) % first_tubes], {}, k * span, span, &rays_[first_tubes]);
    return polygon_;
  }

 private:
  void launch(Size number, Ray& ray) {
    const Index cell = rim_->cells[number][0];
    if (cell >= 0) return trace({0, {cell, point_from(rim_->reference[number], 2)}}, 0, ray);
    ray.tip = point_from(rim_->points[number], 2);
    ray.path = {{ray.tip, cell}};
    ray.lengths = {0};
  }

  void launch_between(const Ray& one, const Ray& next, Marks gate, Ray& ray) {
    const Waypoint &first = one.path[gate[0]], &second = next.path[gate[1]];
    const Place middle{tracker_.cell_of(first.side), 0.5 * (first.beyond + second.beyond)};
    const double time = (first.time + second.time) / 2;
    trace({time, middle}, (one.lengths[gate[0]] + next.lengths[gate[1]]) / 2, ray);
    ray.path[0] = {ray.path[0].x, first.cell, first.side, middle.point, time};
  }

  // The `start` has come so far.
  void trace(const Track& start, double covered, Ray& ray) {
    ray.path.clear();
    ray.lengths.clear();
    const Track track = walk_.follow(draw_, start, time_, &ray.path);
    is_reached_[track.end.cell] = true;
    is_lost_ |= !flow_.is_known(track.end.cell);
    Point last_step;
    ray.tip = ray.path[0].x;
    bool has_gates = true;
    for (Waypoint& waypoint : ray.path) {
      is_reached_[waypoint.cell] = true;
      const Point step = waypoint.x - std::exchange(ray.tip, waypoint.x);
      if (dot(step, step) > 0) last_step = step;
      ray.lengths.push_back(covered += length(step));
      // Beyond another well, the water between two paths may be that well's.
      has_gates = has_gates && !tracker_.is_near_other_well(waypoint.cell, rim_->well);
      if (!has_gates) waypoint.side = -1;
    }
    if (track.crosses_boundary && length(last_step) > 0) {
      const double width = std::min(std::sqrt(tracker_.mesh().volumes[track.end.cell]), covered);
      ray.tip += overhang * width / length(last_step) * last_step;
    }
  }

  // That of the water that is pumped. It is less if paths end early, and more if water only passes through the bore.
  double likely_area() const {
    double porosity = 0, longest = 0;
    Point low = well_->start(), high = low;
    for (Size k = 0; k < first_tubes; ++k) {
      longest = std::max(longest, rays_[k].length());
      const Index cell = rays_[k].path.back().cell;
      if (cell >= 0) porosity = std::max(porosity, flow_.porosity(cell, draw_));
      const Point& tip = rays_[k].tip;
      low = {std::min(low[0], tip[0]), std::min(low[1], tip[1])};
      high = {std::max(high[0], tip[0]), std::max(high[1], tip[1])};
    }
    const double pumped = flow_.rates[rim_->well][draw_] * time_ / porosity;
    const double radius = well_->radius();
    return std::min(pumped, (high[0] - low[0]) * (high[1] - low[1])) + radius * (2 * longest + two_pi / 2 * radius);
  }

  // Adds the outline from the tip of one ray up to that of the next. They start `span` places apart on the rim, and
  // have kept together up to the waypoints `from`. The rays from `spare` on are free.
  void join(const Ray& one, const Ray& next, Marks from, Size number, Size span, Ray* spare) {
    if (is_lost_) return;
    const std::array<const Ray*, 2> rays{&one, &next};
    const double share = double(span) / double(rim_->points.rows);
    const Tube tube = tube_between(rays, from, share);
    const Ray& leader = *rays[tube.leader];
    const std::size_t first_ahead = tube.passed[tube.leader] + 1;
    const Point gap = rays[1 - tube.leader]->path.back().x - tube.foot;
    const auto lead_up_to = [&](std::size_t k) {
      return length(leader.path[first_ahead].x - tube.foot) + (leader.lengths[k] - leader.lengths[first_ahead]);
    };
    const double lead = tube.parts || first_ahead == leader.path.size() ? 0 : lead_up_to(leader.path.size() - 1);

    // The tube may widen along the lead, but it holds no more than its share of the zone.
    const double width = length(gap);
    const double doubtful = std::max(width * (width + lead), lead > 0 ? share * area_ * lead / leader.length() : 0);
    if (span > 1 && (tube.parts || doubtful > doubtful_share * area_)) {
      tube.gate ? launch_between(one, next, *tube.gate, *spare) : launch(number + span / 2, *spare);
      const Marks gate = tube.gate.value_or(Marks{});
      join(one, *spare, {gate[0], 0}, number, span / 2, spare + 1);
      join(*spare, next, {0, gate[1]}, number + span / 2, span / 2, spare + 1);
      return;
    }

    polygon_.push_back(one.tip);
    if (tube.parts) {
      for (std::size_t k = one.path.size(); k-- > tube.passed[0];) polygon_.push_back(one.path[k].x);
      for (std::size_t k = tube.passed[1]; k < next.path.size(); ++k) polygon_.push_back(next.path[k].x);
      return;
    }
    const std::size_t first = polygon_.size();
    for (std::size_t k = first_ahead; k + 1 < leader.path.size() && lead > 0; ++k)
      polygon_.push_back(leader.path[k].x + (1 - lead_up_to(k) / lead) * gap);
    if (tube.leader == 0) std::reverse(polygon_.begin() + first, polygon_.end());
  }

  // Passes the waypoints of both paths in turn, each time the one that lies behind, unless it is too far from the
  // other path's current step.
  //
  // Paths part where they are further apart than a cell is wide, since then something may lie between them. They also
  // part where their distance, over that from the well, exceeds the root of the angle between their starts. In radial
  // flow it equals that angle, and beside a stagnation point it grows beyond the root.
  Tube tube_between(const std::array<const Ray*, 2>& rays, Marks from, double share) const {
    const double shortest = least_length * well_->radius();
    Tube tube{(rays[0]->length() < shortest) != (rays[1]->length() < shortest), from};
    const Waypoint *one = &rays[0]->path[from[0]], *next = &rays[1]->path[from[1]];
    const Waypoint *const end_of_one = &rays[0]->path.back(), *const end_of_next = &rays[1]->path.back();
    const auto marks = [&] {
      return Marks{std::size_t(one - rays[0]->path.data()), std::size_t(next - rays[1]->path.data())};
    };
    const auto keeps_near = [&](const Waypoint& ahead, const Waypoint* other) {
      tube.foot = nearest_between(other[0].x, other[1].x, ahead.x);
      return square_distance(tube.foot, ahead.x) <=
             std::min(cell_area(ahead.cell), two_pi * share * square_distance(ahead.x, well_->start()));
    };
    if (is_gate(*one, *next)) tube.gate = from;
    tube.foot = (one == end_of_one ? next : one)->x;
    while (!tube.parts && one != end_of_one && next != end_of_next) {
      if (is_gate(*one, *next)) tube.gate = marks();
      bool moves_one = dot(one[1].x - next[1].x, (one[1].x - one->x) + (next[1].x - next->x)) < 0;
      if (!keeps_near(*((moves_one ? one : next) + 1), moves_one ? next : one)) {
        moves_one = !moves_one;
        tube.parts = !keeps_near(*((moves_one ? one : next) + 1), moves_one ? next : one);
        if (tube.parts) break;
      }
      one += moves_one;
      next += !moves_one;
    }
    tube.leader = one == end_of_one;
    tube.passed = marks();
    return tube;
  }

  // In radial flow, the mean of the times is wrong by their share gap² / (2 distance)².
  bool is_gate(const Waypoint& first, const Waypoint& second) const {
    return first.side == second.side && first.side >= 0 && std::abs(first.time - second.time) <= most_lag * time_ &&
           first.time * square_distance(first.x, second.x) <=
               4 * most_bend * time_ * square_distance(first.x, well_->start());
  }

  // Of the parallelogram that its sides span.
  double cell_area(Index cell) const { return tracker_.mesh().determinants[cell][0]; }

  const Tracker& tracker_;
  const Flow& flow_;
  double time_;
  Walk walk_;

  Size draw_ = 0;
  const Rim* rim_ = nullptr;
  const Well* well_ = nullptr;
  std::uint8_t* is_reached_ = nullptr;
  bool is_lost_ = false;  // whether a path has come to a cell whose flow is not known
  double area_ = 0;
  // Those of the first tubes, and one for each halving.
  std::array<Ray, first_tubes + 8 * sizeof(Size)> rays_;
  std::vector<Point> polygon_;
};

}  // namespace

Outlines trace_outlines(const Tracker& tracker, const Flow& flow, const std::vector<Rim>& rims, double time) {
  tracker.require_fit(flow);
  const Size cells = tracker.mesh().vertices.rows;
  require(tracker.dim() == 2, "outlines are for the plane");
  for (const Rim& rim : rims) {
    const Size count = rim.cells.size();
    require(rim.well >= 0 && rim.well < flow.rates.rows, "no such well");
    require(count >= first_tubes && (count & (count - 1)) == 0 && rim.points.rows == count && rim.points.columns == 2 &&
                rim.reference.rows == count && rim.reference.columns == 2,
            "the rim does not fit");
    require(*std::max_element(rim.cells.data, rim.cells.data + count) < cells, "no such cell");
  }

  Outlines outlines{std::vector<std::vector<Point>>(flow.draws() * rims.size()), {flow.draws(), cells}};
  parallel_workers(flow.draws(), 1, [&] {
    return [&, front = Front(tracker, flow, time)](Size draw, Size) mutable {
      std::fill_n(outlines.is_reached[draw], cells, false);
      for (std::size_t k = 0; k < rims.size(); ++k)
        outlines.polygons[draw * rims.size() + k] = front.outline(draw, rims[k], outlines.is_reached[draw]);
    };
  });
  return outlines;
}

}  // namespace chaosfem::tracking
