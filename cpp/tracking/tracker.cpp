#include "tracking/tracker.h"

#include "base/parallel.h"
#include "tracking/walk.h"

namespace chaosfem::tracking {
namespace {

// More particles in a chunk spend less on being handed out, and fewer share the work more evenly.
constexpr Size particles_per_chunk = 4;

}  // namespace

Tracker::Tracker(ReferenceCell cell, Monomials monomials, ConstBlock functions, int facet_moments, TrackedMesh mesh)
    : cell_(cell),
      monomials_(std::move(monomials)),
      functions_(functions.rows, functions.columns / dim()),
      facet_moments_(facet_moments),
      mesh_(std::move(mesh)),
      patch_numbers_(mesh_.vertices.rows, -1) {
  require(monomials_.dim() == dim() && functions.rows == monomials_.size() && facet_moments > 0 &&
              functions_.columns >= Size(facet_moments) * cell_.facet_count(),
          "the functions do not fit the cell");
  const Size cells = mesh_.vertices.rows;
  const View<const Index> neighbours = mesh_.neighbours.view();
  require(mesh_.points.columns == dim() && mesh_.vertices.columns == cell_.vertex_count() && neighbours.rows == cells &&
              neighbours.columns == cell_.facet_count() && mesh_.volumes.size() == cells &&
              mesh_.determinants.rows == cells && mesh_.determinants.columns == monomials_.size(),
          "the mesh does not fit the cell");
  require_in_range(mesh_.vertices.view(), mesh_.points.rows, "no such point");
  const auto is_side = [&](Index side) { return side < neighbours.size(); };
  require(std::all_of(neighbours.data, neighbours.data + neighbours.size(), is_side), "no such neighbour");
  for (Size monomial = 0; monomial < functions_.rows; ++monomial)
    for (Size function = 0; function < functions_.columns; ++function)
      functions_[monomial][function] = point_from(functions[monomial] + function * dim(), dim());
}

void Tracker::add_well(const Well& well, View<const Index> cells, ConstBlock discrete, View<const Index> sides) {
  require(well.dim() == dim() && discrete.rows == cells.rows && sides.rows == cells.rows &&
              sides.columns == cell_.facet_count() && (discrete.columns == 0 || discrete.columns == functions_.columns),
          "the well does not fit the mesh");
  require_in_range(cells, mesh_.vertices.rows, "no such cell");
  require_in_range(sides, Size(Side::fixed) + 1, "no such kind of side");
  for (Size row = 0; row < cells.rows; ++row) {
    Index& number = patch_numbers_[cells[row][0]];
    if (number < 0) {
      number = Index(patch_cells_.size());
      patch_cells_.push_back(patch_cell(cells[row][0]));
    }
    PatchCell& own = patch_cells_[number];
    own.members.push_back({int(wells_.size()), {discrete[row], discrete[row + 1]}});
    for (int facet = 0; facet < cell_.facet_count(); ++facet)
      own.sides[facet] = std::max(own.sides[facet], Side(sides[row][facet]));
  }
  wells_.push_back(well);
}

PatchCell Tracker::patch_cell(Index cell) const {
  PatchCell own{point_from(mesh_.points[mesh_.vertices[cell][0]], dim()), {}, {}, {}};
  for (int v = 1; v < cell_.vertex_count(); ++v) {
    const Point arm = point_from(mesh_.points[mesh_.vertices[cell][v]], dim()) - own.first_vertex;
    const ReferenceCell::Weights shape = cell_.shape_function(v);
    for (std::size_t term = 0; term < shape.size(); ++term) own.terms[term] += shape[term] * arm;
  }
  return own;
}

// Differences first, so that map coordinates cost no digits.
Point Tracker::position(Index cell, const ReferenceCell::Weights& weights) const {
  const Index* vertices = mesh_.vertices[cell];
  const Point first = point_from(mesh_.points[vertices[0]], dim());
  Point offset;
  for (int v = 1; v < cell_.vertex_count(); ++v)
    offset += weights[v] * (point_from(mesh_.points[vertices[v]], dim()) - first);
  return first + offset;
}

// The two cells have the same shape functions on their facet, so each shared vertex keeps its weight.
Place Tracker::across(Index cell, int facet, const ReferenceCell::Weights& weights) const {
  Place place{cell_of(mesh_.neighbours[cell][facet]), {}};
  const Index* const begin = mesh_.vertices[place.cell];
  const Index* const end = begin + cell_.vertex_count();
  for (int v = 0; v < cell_.vertex_count(); ++v) {
    if (!(weights[v] > 0)) continue;
    const Index* const same = std::find(begin, end, mesh_.vertices[cell][v]);
    require(same != end, "the two sides of a facet have different vertices");
    place.point += weights[v] * cell_.vertex(int(same - begin));
  }
  return place;
}

bool Tracker::is_near_other_well(Index cell, int well) const {
  if (patch_numbers_[cell] < 0) return false;
  const std::vector<PatchCell::Member>& members = patch_cells_[patch_numbers_[cell]].members;
  return members.size() > 1 || members[0].well != well;
}

void Tracker::require_fit(const Flow& flow) const {
  const Size cells = mesh_.vertices.rows;
  const auto is_one_or = [](Size count, Size whole) { return count == 1 || count == whole; };
  require(is_one_or(flow.porosities.rows, cells) && is_one_or(flow.porosities.columns, flow.draws()),
          "the porosities do not fit the mesh");
  require(flow.rates.rows == Size(wells_.size()), "the rates do not fit the wells");
  require(!flow.parts.empty(), "a flux needs a part");
  require(flow.places.size() == 0 || flow.places.size() == cells, "the places do not fit the mesh");
  const Index* const places = flow.places.data;
  const Size needed = flow.places.size() ? *std::max_element(places, places + cells) + 1 : cells;
  for (const FluxPart& part : flow.parts) {
    const Size width = part.coefficients.columns;
    require(part.coefficients.rows >= needed * functions_.columns, "a flux does not fit the mesh");
    require(part.weights.rows == flow.draws() && part.weights.columns == width && width == padded(width),
            "the weights do not fit their flux");
  }
}

std::vector<Track> Tracker::track(const Flow& flow, const std::vector<Place>& starts, double until,
                                  std::vector<Path>& paths) const {
  require_fit(flow);
  for (const Place& start : starts) require(start.cell >= 0 && start.cell < mesh_.vertices.rows, "no such cell");
  const Size count = Size(starts.size());
  std::vector<Track> tracks(flow.draws() * count);
  parallel_workers(Size(tracks.size()), particles_per_chunk, [&] {
    return [&, walk = Walk(*this, flow, Walk::Aim::destination)](Size first, Size last) mutable {
      for (Size number = first; number < last; ++number) {
        Path* const path = number < Size(paths.size()) ? &paths[number] : nullptr;
        tracks[number] = walk.follow(number / count, {0, starts[number % count]}, until, path);
      }
    };
  });
  return tracks;
}

}  // namespace chaosfem::tracking
