// Python's access to tracking/: particles that follow a flux.
#include "arrays.h"
#include "tracking/tracker.h"

namespace chaosfem::bindings {
namespace {

using tracking::Place;
using tracking::Track;
using tracking::Tracker;

std::shared_ptr<Tracker> make_tracker(const Doubles& vertices, const Doubles& normals, const Integers& powers,
                                      const Doubles& functions, int facet_moments, const Integers& cell_vertices,
                                      const Integers& neighbours) {
  return std::make_shared<Tracker>(tracking::ReferenceCell(view(vertices), view(normals)),
                                   tracking::Monomials(view(powers)), view(functions), facet_moments,
                                   view(cell_vertices), view(neighbours));
}

// The cells, and the reference coordinates.
py::tuple to_arrays(const std::vector<Place>& places, int dim) {
  const Size count = Size(places.size());
  Buffer<Index> cells(count);
  Matrix<double> points(count, dim);
  for (Size row = 0; row < count; ++row) {
    cells[row] = places[row].cell;
    std::copy_n(places[row].point.begin(), dim, points[row]);
  }
  return py::make_tuple(to_array(std::move(cells)), to_array(std::move(points)));
}

// The times, the places where the tracks end, and a list with the places of each path that is kept.
py::tuple py_track(const Tracker& self, const std::vector<std::pair<Doubles, Doubles>>& flux, const Doubles& storage,
                   const Doubles& pore_volumes, Index cell, const Doubles& point, Size kept_paths) {
  std::vector<tracking::FluxPart> parts;
  for (const auto& [coefficients, weights] : flux) parts.push_back({view(coefficients), view(weights)});
  const tracking::Pores pores{view(storage), data_of(pore_volumes, view(storage).rows)};
  const Place start{cell, tracking::point_from(data_of(point, self.dim()), self.dim())};
  const std::vector<Track> tracks = released([&] { return self.track(parts, pores, start, kept_paths); });

  Buffer<double> times(Size(tracks.size()));
  std::vector<Place> ends;
  py::list paths;
  for (const Track& track : tracks) {
    times[Size(ends.size())] = track.time;
    ends.push_back(track.end);
    if (!track.path.empty()) paths.append(to_arrays(track.path, self.dim()));
  }
  return py::make_tuple(to_array(std::move(times)), to_arrays(ends, self.dim()), paths);
}

}  // namespace

void bind_tracking(py::module_& module) {
  py::class_<Tracker, std::shared_ptr<Tracker>>(module, "Tracker").def(py::init(&make_tracker)).def("track", py_track);
}

}  // namespace chaosfem::bindings
