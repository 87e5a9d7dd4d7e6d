#include "tracking/tracker.h"

#include <cmath>
#include <limits>

#include "base/parallel.h"

namespace chaosfem::tracking {
namespace {

constexpr double infinity = std::numeric_limits<double>::infinity();

// A flow below this share of those in its cell is rounding.
constexpr double rounding_share = 1e-9;
// An interior facet takes a particle if less than this share of the flow goes on beyond it. With a smaller share, the
// error of the flux could carry particles on into still water.
constexpr double least_onward_share = 0.1;
// A particle has stalled once a sink has drained its cell's pore volume so many times. Fewer would take particles that
// only pass slowly, and more would let them creep along a well.
constexpr double most_drainings = 5;

// A particle that slides along a facet, or winds around an edge, comes back to a cell without getting far. So on each
// return it may go further beyond the facets before it crosses. A larger slack ends that sooner, and less accurately.
constexpr double first_slack = 1e-12;
constexpr double slack_growth = 10;
constexpr double most_slack = 1e-2;
// After so many visits to one cell, a particle is circling. A sink takes it earlier, in case the circle has one.
constexpr int most_visits = 128;
constexpr int most_visits_to_sink = 64;

// More particles in a chunk spend less on being handed out, and fewer share the work more evenly.
constexpr Size particles_per_chunk = 4;

// The dot product of two rows of blocks, whose `width` is a multiple of mode_group.
double row_product(const double* first, const double* second, Size width) {
  double sums[mode_group] = {};
  for (Size mode = 0; mode < width; mode += mode_group)
    for (int k = 0; k < mode_group; ++k) sums[k] += first[mode + k] * second[mode + k];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

}  // namespace

// One thread's way through the mesh, for one particle after another.
class Tracker::Walk {
 public:
  Walk(const Tracker& tracker, const std::vector<FluxPart>& parts, const Pores& pores)
      : tracker_(tracker),
        cell_(tracker.cell_),
        parts_(parts),
        pores_(pores),
        flow_(tracker.cell_, tracker.monomials_),
        coefficients_(tracker.functions_.columns),
        visits_(tracker.vertices_.rows) {}

  Track follow(Size particle, const Place& start, bool keeps_path) {
    Track track{0, {start.cell, inside(start.point)}, {}};
    if (keeps_path) track.path.push_back(track.end);
    Arrival arrival;
    while (pass_cell(particle, track, arrival)) poll_interrupt_now_and_then(passed_cells_++);
    if (!std::isfinite(track.time)) track.time = infinity;
    return track;
  }

 private:
  // What a particle has done in one cell.
  struct Visits {
    Size particle = -1;
    int count = 0;
    double first_entry = 0, stay = 0, slack = 0;
  };
  // The facet by which a particle has come from another cell, and the flux with which it left that cell.
  struct Arrival {
    int facet = no_facet;
    double flux = 0;
  };
  // The whole flow into a cell, and how much of it ends there.
  struct Budget {
    double inflow, sink;
  };

  // Moves the end of the track through its cell, and returns whether the particle goes on.
  bool pass_cell(Size particle, Track& track, Arrival& arrival) {
    const Index cell = track.end.cell;
    load_flow(particle, cell);
    if (is_taken_by_facet(arrival, track.end.point)) return false;

    Visits& visits = count_visit(particle, cell, track.time);
    const Budget budget = cell_budget();
    const Passage passage = next_passage(track, visits, budget);
    if (passage.facet == no_facet) {
      track.end.point = inside(passage.end);
      track.time = budget.sink > 0 ? visits.first_entry + pores_.volumes[cell] / budget.inflow : infinity;
      return false;
    }
    track.time += passage.time;
    visits.stay += passage.time;

    const ReferenceCell::Weights weights = cell_.weights(passage.end, passage.facet);
    track.end.point = cell_.point(weights);
    const double outflow = flow_.outflow(passage.facet, track.end.point);
    const bool has_outflow = outflow > rounding_share * flow_.strength();
    const Index neighbour = tracker_.neighbours_[cell][passage.facet];
    if (neighbour < 0) {
      // At a wall the particle stays, and visits its cell again.
      arrival = {};
      return !has_outflow;
    }
    arrival = {neighbour % cell_.facet_count(), has_outflow ? outflow : 0};
    track.end = tracker_.across(cell, passage.facet, weights);
    return true;
  }

  void load_flow(Size particle, Index cell) {
    const Size functions = Size(coefficients_.size());
    std::fill(coefficients_.begin(), coefficients_.end(), 0.0);
    for (const FluxPart& part : parts_)
      for (Size function = 0; function < functions; ++function)
        coefficients_[function] +=
            row_product(part.coefficients[cell * functions + function], part.weights[particle], part.weights.columns);
    flow_.set(coefficients_.data(), tracker_.functions_.view(), pores_.storage[cell]);
  }

  // The normal flux jumps only across a facet that has a condition, such as a river.
  bool is_taken_by_facet(const Arrival& arrival, const Point& point) const {
    if (!(arrival.flux > rounding_share * flow_.strength())) return false;
    return -flow_.outflow(arrival.facet, point) < least_onward_share * arrival.flux;
  }

  Visits& count_visit(Size particle, Index cell, double time) {
    Visits& visits = visits_[cell];
    if (visits.particle == particle) {
      visits.slack = std::clamp(visits.slack * slack_growth, first_slack, most_slack);
    } else {
      visits = {particle, 0, time, 0, 0};
    }
    ++visits.count;
    return visits;
  }

  Budget cell_budget() const {
    Budget budget{0, 0};
    double sum_of_sizes = 0;
    const double* moment = coefficients_.data();
    for (int facet = 0; facet < cell_.facet_count(); ++facet) {
      double outflow = 0;
      for (int k = 0; k < tracker_.facet_moments_; ++k, ++moment) {
        outflow += *moment;
        sum_of_sizes += std::abs(*moment);
      }
      budget.inflow += std::max(-outflow, 0.0);
      budget.sink -= outflow;
    }
    if (!(budget.sink > rounding_share * sum_of_sizes)) budget.sink = 0;
    return budget;
  }

  Passage next_passage(Track& track, const Visits& visits, const Budget& budget) {
    const Place& entry = track.end;
    const bool has_sink = budget.sink > 0;
    if (visits.count > (has_sink ? most_visits_to_sink : most_visits)) return {entry.point, no_facet, 0};
    const double longest_stay = has_sink ? most_drainings * pores_.volumes[entry.cell] / budget.sink : infinity;
    steps_.clear();
    const Passage passage =
        flow_.follow(entry.point, visits.slack, longest_stay - visits.stay, track.path.empty() ? nullptr : &steps_);
    for (const Point& step : steps_) track.path.push_back({entry.cell, inside(step)});
    return passage;
  }

  Point inside(const Point& point) const { return cell_.point(cell_.weights(point, no_facet)); }

  const Tracker& tracker_;
  const ReferenceCell& cell_;
  const std::vector<FluxPart>& parts_;
  const Pores& pores_;
  CellFlow flow_;
  std::vector<double> coefficients_;  // of the flux in the current cell
  std::vector<Visits> visits_;        // (cells)
  std::vector<Point> steps_;
  Size passed_cells_ = 0;
};

Tracker::Tracker(ReferenceCell cell, Monomials monomials, ConstBlock functions, int facet_moments,
                 View<const Index> cell_vertices, View<const Index> neighbours)
    : cell_(cell),
      monomials_(std::move(monomials)),
      functions_(functions.rows, functions.columns / dim()),
      facet_moments_(facet_moments),
      vertices_(cell_vertices),
      neighbours_(neighbours) {
  require(monomials_.dim() == dim() && functions.rows == monomials_.size() && facet_moments > 0 &&
              functions_.columns >= Size(facet_moments) * cell_.facet_count(),
          "the functions do not fit the cell");
  require(vertices_.columns == cell_.vertex_count() && neighbours.rows == vertices_.rows &&
              neighbours.columns == cell_.facet_count(),
          "the mesh does not fit the cell");
  const auto is_side = [&](Index side) { return side < neighbours.size(); };
  require(std::all_of(neighbours.data, neighbours.data + neighbours.size(), is_side), "no such neighbour");
  for (Size monomial = 0; monomial < functions_.rows; ++monomial)
    for (Size function = 0; function < functions_.columns; ++function)
      functions_[monomial][function] = point_from(functions[monomial] + function * dim(), dim());
}

// The two cells have the same shape functions on their facet, so each shared vertex keeps its weight.
Place Tracker::across(Index cell, int facet, const ReferenceCell::Weights& weights) const {
  Place place{neighbours_[cell][facet] / cell_.facet_count(), {}};
  const Index* const begin = vertices_[place.cell];
  const Index* const end = begin + cell_.vertex_count();
  for (int v = 0; v < cell_.vertex_count(); ++v) {
    if (!(weights[v] > 0)) continue;
    const Index* const same = std::find(begin, end, vertices_[cell][v]);
    require(same != end, "the two sides of a facet have different vertices");
    add(weights[v], cell_.vertex(int(same - begin)), place.point);
  }
  return place;
}

std::vector<Track> Tracker::track(const std::vector<FluxPart>& parts, const Pores& pores, const Place& start,
                                  Size kept_paths) const {
  const Size cells = vertices_.rows;
  require(start.cell >= 0 && start.cell < cells, "no such cell");
  require(pores.storage.rows == cells && pores.storage.columns == monomials_.size(), "the pores do not fit the mesh");
  require(!parts.empty(), "a flux needs a part");
  const Size particles = parts[0].weights.rows;
  for (const FluxPart& part : parts) {
    const Size width = part.coefficients.columns;
    require(part.coefficients.rows == cells * functions_.columns, "a flux does not fit the mesh");
    require(part.weights.rows == particles && part.weights.columns == width && width == padded(width),
            "the weights do not fit their flux");
  }

  std::vector<Track> tracks(particles);
  parallel_workers(particles, particles_per_chunk, [&] {
    return [&, walk = Walk(*this, parts, pores)](Size first, Size last) mutable {
      for (Size particle = first; particle < last; ++particle)
        tracks[particle] = walk.follow(particle, start, particle < kept_paths);
    };
  });
  return tracks;
}

}  // namespace chaosfem::tracking
