#include "tracking/walk.h"

#include "base/parallel.h"

namespace chaosfem::tracking {
namespace {

// A flow below this share of those in its cell is rounding.
constexpr double rounding_share = 1e-9;
// An interior facet takes a particle if less than this share of the flow goes on beyond it. With a smaller share, the
// error of the flux could carry particles on into still water.
constexpr double least_onward_share = 0.1;
// A particle has stalled once a sink has drained its cell's pore volume so many times. Fewer would take particles that
// only pass slowly, and more would let them creep along a sink.
constexpr double most_drainings = 5;

// A particle that slides along a facet, or winds around an edge, comes back to a cell without getting far. So on each
// return it may go further beyond the facets before it crosses. A larger slack ends that sooner, and less accurately.
constexpr double first_slack = 1e-12;
constexpr double slack_growth = 10;
constexpr double most_slack = 1e-2;
// After so many visits to one cell, a particle is circling. A sink takes it earlier, in case the circle has one.
constexpr int most_visits = 128;
constexpr int most_visits_to_sink = 64;
// A particle whose time has run out is followed through so many new cells, in case it circles. More find wider circles,
// and cost more where all cells are weak sinks.
constexpr int cells_beyond_limit = 32;
// Beside a stagnation point near a well, the errors of the flux may make a small whirl. A particle that stalls in a
// patch, or comes to one of its cells so many times, follows the mesh's flux alone through that cell.
constexpr int most_visits_near_well = 48;

// The flows in the cells are forgotten once they have so many terms. More take memory, and fewer are found more often.
constexpr std::size_t most_kept_rates = 1 << 20;

// The dot product of two rows of blocks, whose `width` is a multiple of mode_group.
double row_product(const double* first, const double* second, Size width) {
  double sums[mode_group] = {};
  for (Size mode = 0; mode < width; mode += mode_group)
    for (int k = 0; k < mode_group; ++k) sums[k] += first[mode + k] * second[mode + k];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

}  // namespace

Walk::Walk(const Tracker& tracker, const Flow& flow, Aim aim)
    : tracker_(tracker),
      cell_(tracker.cell_),
      flow_(flow),
      aim_(aim),
      numbers_(tracker.mesh_.vertices.rows, -1),
      coefficients_(tracker.functions_.columns) {}

Track Walk::follow(Size draw, const Track& start, double until, Path* path) {
  if (draw != draw_ || rates_.size() > most_kept_rates) {
    for (const Visited& each : visited_) numbers_[each.cell] = -1;
    visited_.clear();
    rates_.clear();
  }
  draw_ = draw;
  ++particle_;
  until_ = until;
  cell_count_ = 0;
  earliest_sink_ = infinity;
  path_ = path;

  Track track = start;
  track.end.point = cell_.point(cell_.weights(track.end.point, no_facet));
  if (path) path->push_back({tracker_.position(track.end), track.end.cell});
  Arrival arrival;
  while (pass_cell(track, arrival)) poll_interrupt_now_and_then(passed_cells_++);
  if (arrival.is_late) track = after_look_ahead(track, arrival);
  if (!(track.time <= until)) track.time = infinity;
  return track;
}

// A particle that stalls in a sink leaves earlier than the stall shows, so the time limit must not hide a stall.
Track Walk::after_look_ahead(const Track& late, Arrival arrival) {
  const double until = std::exchange(until_, infinity);
  if (!(earliest_sink_ <= until)) return {infinity, late.end};
  const std::size_t waypoints = path_ ? path_->size() : 0;
  Track track = late;
  for (const Size most = cell_count_ + cells_beyond_limit; cell_count_ <= most;) {
    if (pass_cell(track, arrival)) continue;
    if (track.time <= until && track.well == no_well && !track.crosses_boundary) return track;
    break;
  }
  if (path_) path_->resize(waypoints);
  return {infinity, late.end};
}

// Moves the end of the track through its cell, and returns whether the particle goes on.
bool Walk::pass_cell(Track& track, Arrival& arrival) {
  const Index cell = track.end.cell;
  if (!flow_.is_known(cell)) {
    track.time = infinity;
    return false;
  }
  Visited& here = visited(cell);
  const CellFlow flow = flow_in(here);
  if (is_taken_by_facet(flow, arrival, track.end.point)) return false;

  if (!arrival.is_late) count_visit(here, track.time);
  const Passage passage = next_passage(track, here);
  const ReferenceCell::Weights weights = cell_.weights(passage.end, passage.facet);
  track.end.point = cell_.point(weights);
  if (path_ && !steps_.empty()) {
    for (std::size_t k = 0; k + 1 < steps_.size(); ++k) path_->push_back({tracker_.position({cell, steps_[k]}), cell});
    path_->push_back({tracker_.position(cell, weights), cell});
  }
  track.time += passage.time;
  here.stay += passage.time;
  if (passage.facet == no_facet) {
    track.well = passage.well;
    arrival = {no_facet, 0, passage.is_late};
    if (passage.goes_on()) track.time = time_in_sink(here);
    return false;
  }

  // The closed forms add nothing to the flow through a facet as a whole, so the mesh's flux tells what kind it is.
  const double outflow = flow.outflow(passage.facet, track.end.point);
  const bool has_outflow = outflow > rounding_share * flow.strength();
  const Index neighbour = tracker_.mesh_.neighbours[cell][passage.facet];
  if (neighbour < 0) {
    const Index patch = tracker_.patch_numbers_[cell];
    // Only through Dirichlet values may a well's closed form turn an inflow around.
    const bool is_fixed = patch >= 0 && tracker_.patch_cells_[patch].sides[passage.facet] == Side::fixed;
    track.crosses_boundary = has_outflow || (is_fixed && outflow < -rounding_share * flow.strength());
    // At a wall the particle stays, and visits its cell again.
    arrival = {};
    return !track.crosses_boundary;
  }
  arrival = {neighbour % cell_.facet_count(), has_outflow ? outflow : 0};
  track.end = tracker_.across(cell, passage.facet, weights);
  if (path_ && !steps_.empty()) path_->back() = {path_->back().x, cell, neighbour, track.end.point, track.time};
  return true;
}

Walk::Visited& Walk::visited(Index cell) {
  if (numbers_[cell] < 0) {
    numbers_[cell] = Index(visited_.size());
    visited_.push_back({cell, Size(rates_.size()), 0, 0, 0, 0});
    load_flow(visited_.back());
  }
  return visited_[numbers_[cell]];
}

void Walk::load_flow(Visited& here) {
  const Size functions = Size(coefficients_.size());
  const Size first_row = functions * (flow_.places.size() ? flow_.places.data[here.cell] : here.cell);
  std::fill(coefficients_.begin(), coefficients_.end(), 0.0);
  for (const FluxPart& part : flow_.parts)
    for (Size function = 0; function < functions; ++function)
      coefficients_[function] +=
          row_product(part.coefficients[first_row + function], part.weights[draw_], part.weights.columns);

  const auto add_rates = [&] {
    const std::size_t first = rates_.size();
    rates_.resize(first + tracker_.monomials_.size());
    return CellFlow::prepare(coefficients_.data(), tracker_.functions_.view(), tracker_.mesh_.determinants[here.cell],
                             flow_.porosity(here.cell, draw_), &rates_[first]);
  };
  here.strength = add_rates();
  if (const Index patch = tracker_.patch_numbers_[here.cell]; patch >= 0) {
    for (const auto& [well, discrete] : tracker_.patch_cells_[patch].members)
      for (std::size_t k = 0; k < discrete.size(); ++k) coefficients_[k] -= flow_.rates[well][draw_] * discrete[k];
    here.remaining_strength = add_rates();
  }
  if (aim_ == Aim::destination) find_budget(here);
}

void Walk::find_budget(Visited& here) const {
  double sum_of_sizes = 0;
  const double* moment = coefficients_.data();
  for (int facet = 0; facet < cell_.facet_count(); ++facet) {
    double outflow = 0;
    for (int k = 0; k < tracker_.facet_moments_; ++k, ++moment) {
      outflow += *moment;
      sum_of_sizes += std::abs(*moment);
    }
    here.inflow += std::max(-outflow, 0.0);
    here.sink -= outflow;
  }
  if (!(here.sink > rounding_share * sum_of_sizes)) here.sink = 0;
}

CellFlow Walk::flow_in(const Visited& here) const { return flow_of(here.first_rate, here.strength); }

CellFlow Walk::flow_of(Size first_rate, double strength) const {
  const double at_centre = strength * length(rates_[first_rate]);
  return {cell_, tracker_.monomials_, at_centre < slight_flow_ ? loose : strict, &rates_[first_rate], strength};
}

// The normal flux jumps only across a facet that has a condition, such as a river.
bool Walk::is_taken_by_facet(const CellFlow& flow, const Arrival& arrival, const Point& point) const {
  if (!(arrival.flux > rounding_share * flow.strength())) return false;
  const double onward = -flow.outflow(arrival.facet, point);
  if (aim_ == Aim::destination) return onward < least_onward_share * arrival.flux;
  return onward <= 0 || arrival.flux < least_onward_share * onward;
}

void Walk::count_visit(Visited& here, double time) {
  if (here.particle == particle_) {
    here.slack = std::clamp(here.slack * slack_growth, first_slack, most_slack);
    ++here.count;
    return;
  }
  here.particle = particle_;
  here.count = 1;
  here.first_entry = time;
  here.stay = here.slack = 0;
  ++cell_count_;
  earliest_sink_ = std::min(earliest_sink_, time_in_sink(here));
}

// When a particle leaves if it stalls in this cell.
double Walk::time_in_sink(const Visited& here) const {
  return here.sink > 0 ? here.first_entry + pore_volume(here.cell) / here.inflow : infinity;
}

Passage Walk::next_passage(const Track& track, const Visited& here) {
  const Point& entry = track.end.point;
  steps_.clear();
  if (here.count > (here.sink > 0 ? most_visits_to_sink : most_visits)) return {entry};
  const double time_left = until_ - track.time;
  const double to_stall = here.sink > 0 ? most_drainings * pore_volume(here.cell) / here.sink - here.stay : infinity;
  Passage passage = passage_for(std::min(time_left, to_stall), entry, here);
  passage.is_late &= time_left < to_stall;
  return passage;
}

Passage Walk::passage_for(double time, const Point& entry, const Visited& here) {
  std::vector<Point>* const steps = path_ ? &steps_ : nullptr;
  const Index patch = tracker_.patch_numbers_[here.cell];
  const CellFlow of_mesh = flow_in(here);
  if (patch < 0 || here.count >= most_visits_near_well) return of_mesh.follow(entry, here.slack, time, steps);

  const PatchCell& cell = tracker_.patch_cells_[patch];
  near_wells_.clear();
  for (const auto& [well, discrete] : cell.members) {
    const double rate = flow_.rates[well][draw_];
    const bool takes = aim_ == Aim::destination ? rate < 0 : rate != 0;
    if (rate != 0) near_wells_.push_back({&tracker_.wells_[well], well, discrete.empty() ? 0 : rate, takes});
  }
  const CellFlow remaining = flow_of(here.first_rate + tracker_.monomials_.size(), here.remaining_strength);
  if (near_wells_.empty()) return remaining.follow(entry, here.slack, time, steps);
  const Passage passage = WellFlow(of_mesh, remaining, cell, near_wells_).follow(entry, here.slack, time, steps);
  if (!passage.goes_on()) return passage;
  Passage onward = of_mesh.follow(passage.end, here.slack, time - passage.time, steps);
  onward.time += passage.time;
  return onward;
}

}  // namespace chaosfem::tracking
