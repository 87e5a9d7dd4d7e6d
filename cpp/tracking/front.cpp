#include "tracking/front.h"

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
// A chord may stand for a path that strays from it by this share of the zone's width, or of the way to the well. It may
// be so many cells long. Fewer waypoints are compared faster, and outline a zone less closely.
constexpr double most_sag = 0.005;
constexpr double longest_chord = 2;
// A path that is shorter than this share of the radius has gone straight back into the bore.
constexpr double least_length = 1e-3;

double square_distance(const Point& first, const Point& second) {
  const double x = first[0] - second[0], y = first[1] - second[1];
  return x * x + y * y;
}

struct Ray {
  Path path;
  double length;
  Point tip;  // the end, with any overhang
};

// How far two paths keep together. They do up to these waypoints, and the `foot` lies beside the last one passed.
struct Tube {
  bool parts = false;
  std::array<std::size_t, 2> passed{};
  int leader = 0;  // the one that goes on
  Point foot{};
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

    const Size span = rim.points.rows / first_tubes;
    for (Size k = 0; k < first_tubes; ++k) launch(k * span, rays_[k]);
    area_ = likely_area();
    for (Size k = 0; k < first_tubes; ++k)
      join(rays_[k], rays_[(k + 1) % first_tubes], k * span, span, &rays_[first_tubes]);
    return polygon_;
  }

 private:
  void launch(Size number, Ray& ray) {
    ray.path.clear();
    ray.length = 0;
    const Index cell = rim_->cells[number][0];
    if (cell < 0) {
      ray.tip = point_from(rim_->points[number], 2);
      ray.path.push_back({ray.tip, cell});
      return;
    }
    const Track track = walk_.follow(draw_, {cell, point_from(rim_->reference[number], 2)}, time_, &ray.path);
    is_reached_[track.end.cell] = true;
    is_lost_ |= !flow_.is_known(track.end.cell);
    for (const Waypoint& waypoint : ray.path) is_reached_[waypoint.cell] = true;
    const double pumped = flow_.rates[rim_->well][draw_] * std::min(track.time, time_) / flow_.porosity(cell, draw_);
    thin(ray.path, pumped / length(ray.path.back().x - well_->start()));
    Point last_step;
    for (std::size_t k = 1; k < ray.path.size(); ++k) {
      const Point step = ray.path[k].x - ray.path[k - 1].x;
      ray.length += length(step);
      if (length(step) > 0) last_step = step;
    }
    ray.tip = ray.path.back().x;
    if (track.crosses_boundary && ray.length > 0) {
      const double width = std::min(std::sqrt(tracker_.mesh().volumes[track.end.cell]), ray.length);
      ray.tip += overhang * width / length(last_step) * last_step;
    }
  }

  // Drops the waypoints that a chord passes closely. The zone has about this `width`.
  void thin(Path& path, double width) const {
    std::size_t kept = 1;
    double sag = 0;
    for (std::size_t k = 1; k + 1 < path.size(); ++k) {
      const Point &before = path[kept - 1].x, &after = path[k + 1].x;
      sag += std::sqrt(square_distance(nearest_between(before, after, path[k].x), path[k].x));
      const double scale = std::min(width * width, square_distance(path[k].x, well_->start()));
      const bool is_needed = sag * sag > most_sag * most_sag * scale ||
                             square_distance(before, after) > longest_chord * longest_chord * cell_area(path[k].cell);
      if (!is_needed) continue;
      path[kept++] = path[k];
      sag = 0;
    }
    if (path.size() > 1) path[kept++] = path.back();
    path.resize(kept);
  }

  // That of the water that is pumped. It is less if paths end early, and more if water only passes through the bore.
  double likely_area() const {
    double porosity = 0, longest = 0;
    Point low = well_->start(), high = low;
    for (Size k = 0; k < first_tubes; ++k) {
      longest = std::max(longest, rays_[k].length);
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

  // Adds the outline from the tip of one ray up to that of the next. They start `span` places apart on the rim. The
  // rays from `spare` on are free.
  void join(const Ray& one, const Ray& next, Size number, Size span, Ray* spare) {
    if (is_lost_) return;
    const std::array<const Ray*, 2> rays{&one, &next};
    const double share = double(span) / double(rim_->points.rows);
    const Tube tube = tube_between(rays, share);
    const Path& leading = rays[tube.leader]->path;
    const std::size_t first_ahead = tube.passed[tube.leader] + 1;
    const Point gap = rays[1 - tube.leader]->path.back().x - tube.foot;
    const auto lead_before = [&](std::size_t k) {
      return std::sqrt(square_distance(leading[k].x, k == first_ahead ? tube.foot : leading[k - 1].x));
    };
    double lead = 0;
    for (std::size_t k = first_ahead; k < leading.size() && !tube.parts; ++k) lead += lead_before(k);

    // The tube may widen along the lead, but it holds no more than its share of the zone.
    const double width = length(gap);
    const double doubtful =
        std::max(width * (width + lead), lead > 0 ? share * area_ * lead / rays[tube.leader]->length : 0);
    if (span > 1 && (tube.parts || doubtful > doubtful_share * area_)) {
      launch(number + span / 2, *spare);
      join(one, *spare, number, span / 2, spare + 1);
      join(*spare, next, number + span / 2, span / 2, spare + 1);
      return;
    }

    polygon_.push_back(one.tip);
    if (tube.parts) {
      for (std::size_t k = one.path.size(); k-- > tube.passed[0];) polygon_.push_back(one.path[k].x);
      for (std::size_t k = tube.passed[1]; k < next.path.size(); ++k) polygon_.push_back(next.path[k].x);
      return;
    }
    const std::size_t first = polygon_.size();
    double covered = 0;
    for (std::size_t k = first_ahead; k + 1 < leading.size() && lead > 0; ++k) {
      covered += lead_before(k);
      polygon_.push_back(leading[k].x);
      polygon_.back() += (1 - covered / lead) * gap;
    }
    if (tube.leader == 0) std::reverse(polygon_.begin() + first, polygon_.end());
  }

  // Passes the waypoints of both paths in turn, each time the one that is nearer to the other path's current step.
  //
  // Paths part where they are further apart than a cell is wide, since then something may lie between them. They also
  // part where their distance, over that from the well, exceeds the root of the angle between their starts. In radial
  // flow it equals that angle, and beside a stagnation point it grows beyond the root.
  Tube tube_between(const std::array<const Ray*, 2>& rays, double share) const {
    Tube tube;
    const double shortest = least_length * well_->radius();
    tube.parts = (rays[0]->length < shortest) != (rays[1]->length < shortest);
    while (!tube.parts) {
      for (int side = 0; side < 2; ++side) {
        if (tube.passed[side] + 1 < rays[side]->path.size()) continue;
        tube.leader = 1 - side;
        if (tube.passed[side] == 0) tube.foot = rays[tube.leader]->path[0].x;
        return tube;
      }
      std::array<Point, 2> feet;
      std::array<double, 2> squares;
      for (int side = 0; side < 2; ++side) {
        const Waypoint* const other = &rays[1 - side]->path[tube.passed[1 - side]];
        const Point& ahead = rays[side]->path[tube.passed[side] + 1].x;
        feet[side] = nearest_between(other[0].x, other[1].x, ahead);
        squares[side] = square_distance(feet[side], ahead);
      }
      const int side = squares[1] < squares[0];
      const Waypoint& ahead = rays[side]->path[tube.passed[side] + 1];
      const double widest = std::min(cell_area(ahead.cell), two_pi * share * square_distance(ahead.x, well_->start()));
      tube.parts = squares[side] > widest;
      if (!tube.parts) ++tube.passed[side];
      tube.foot = feet[side];
    }
    return tube;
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
