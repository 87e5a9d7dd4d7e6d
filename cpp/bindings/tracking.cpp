// Python's access to tracking/: particles that follow a flux, and the outlines of capture zones.
#include "arrays.h"
#include "tracking/coverage.h"
#include "tracking/front.h"

namespace chaosfem::bindings {
namespace {

using tracking::Point;
using tracking::Tracker;
using tracking::Well;

// The parts of the flux, the porosities, the rates and the places.
using GivenFlow = std::tuple<std::vector<std::pair<Doubles, Doubles>>, Doubles, Doubles, Integers>;
// The well, the points, the cells and the reference coordinates.
using GivenRim = std::tuple<int, Doubles, Integers, Doubles>;

tracking::Flow flow_of(const GivenFlow& given) {
  const auto& [parts, porosities, rates, places] = given;
  tracking::Flow flow{{}, view(porosities), view(rates), view(places)};
  for (const auto& [coefficients, weights] : parts) flow.parts.push_back({view(coefficients), view(weights)});
  return flow;
}

// With the rows point(0), point(1), ...
template <class OfRow>
py::array_t<double> rows_of(Size count, int dim, OfRow point) {
  Matrix<double> rows(count, dim);
  for (Size row = 0; row < count; ++row) {
    const Point own = point(row);
    for (int axis = 0; axis < dim; ++axis) rows[row][axis] = own[axis];
  }
  return to_array(std::move(rows));
}

Well make_well(const Doubles& ends, double radius, const Doubles& metric, const Doubles& inverse_metric,
               const Doubles& springs, double core) {
  return {view(ends), radius, view(metric), view(inverse_metric), view(springs), core};
}

py::array_t<double> py_well_flux(const Well& self, const Doubles& offsets) {
  const ConstBlock rows = view(offsets);
  require(rows.columns == self.dim(), "the points do not fit the well");
  return rows_of(rows.rows, self.dim(),
                 [&](Size row) { return self.flux(tracking::point_from(rows[row], self.dim())); });
}

std::shared_ptr<Tracker> make_tracker(const Doubles& vertices, const Doubles& normals, const Integers& powers,
                                      const Doubles& functions, int facet_moments, const Doubles& points,
                                      const Integers& cell_vertices, const Integers& neighbours,
                                      const Doubles& determinants, const Doubles& volumes) {
  tracking::TrackedMesh mesh{Matrix<double>(view(points)), Matrix<Index>(view(cell_vertices)),
                             Matrix<Index>(view(neighbours)), Matrix<double>(view(determinants)),
                             Buffer<double>(volumes.data(), volumes.size())};
  return std::make_shared<Tracker>(tracking::ReferenceCell(view(vertices), view(normals)),
                                   tracking::Monomials(view(powers)), view(functions), facet_moments, std::move(mesh));
}

void py_add_well(Tracker& self, const Well& well, const Integers& cells, const Doubles& discrete,
                 const Integers& sides) {
  self.add_well(well, view(cells), view(discrete), view(sides));
}

// For each draw and each start the time, the end and the well, and a list with the points of each path that is kept.
py::tuple py_track(const Tracker& self, const GivenFlow& given, const Integers& cells, const Doubles& reference,
                   double until, Size kept_paths) {
  const int dim = self.dim();
  const double* coordinates = data_of(reference, cells.size() * dim);
  std::vector<tracking::Place> starts;
  for (Size k = 0; k < cells.size(); ++k)
    starts.push_back({cells.data()[k], tracking::point_from(coordinates + k * dim, dim)});
  const tracking::Flow flow = flow_of(given);
  std::vector<tracking::Path> paths(std::clamp<Size>(kept_paths, 0, flow.draws() * cells.size()));
  const std::vector<tracking::Track> tracks = released([&] { return self.track(flow, starts, until, paths); });

  const Size count = Size(tracks.size());
  Buffer<double> times(count);
  Buffer<Index> wells(count);
  for (Size k = 0; k < count; ++k) {
    times[k] = tracks[k].time;
    wells[k] = tracks[k].well;
  }
  py::list kept;
  for (const auto& path : paths) kept.append(rows_of(Size(path.size()), dim, [&](Size k) { return path[k].x; }));
  const auto ends = rows_of(count, dim, [&](Size k) { return self.position(tracks[k].end); });
  return py::make_tuple(to_array(std::move(times)), ends, to_array(std::move(wells)), kept);
}

// The vertices of all polygons, the number that each has, and the cells that each draw reaches.
py::tuple py_outlines(const Tracker& self, const GivenFlow& given, const std::vector<GivenRim>& given_rims,
                      double time) {
  std::vector<tracking::Rim> rims;
  for (const auto& [well, points, cells, reference] : given_rims)
    rims.push_back({well, view(points), view(cells), view(reference)});
  const tracking::Flow flow = flow_of(given);
  tracking::Outlines outlines = released([&] { return tracking::trace_outlines(self, flow, rims, time); });

  std::vector<Point> all;
  Buffer<Size> counts(Size(outlines.polygons.size()));
  for (Size k = 0; k < counts.size(); ++k) {
    all.insert(all.end(), outlines.polygons[k].begin(), outlines.polygons[k].end());
    counts[k] = Size(outlines.polygons[k].size());
  }
  return py::make_tuple(rows_of(Size(all.size()), 2, [&](Size k) { return all[k]; }), to_array(std::move(counts)),
                        to_array(std::move(outlines.is_reached)));
}

py::array_t<Index> py_count_covering(const Doubles& points, const Doubles& vertices, const Input<Size>& starts,
                                     Size per_draw) {
  return to_array(
      released([&] { return tracking::count_covering(view(points), view(vertices), view(starts), per_draw); }));
}

}  // namespace

void bind_tracking(py::module_& module) {
  py::class_<Well>(module, "Well").def(py::init(&make_well)).def("flux", py_well_flux);
  py::class_<Tracker, std::shared_ptr<Tracker>>(module, "Tracker")
      .def(py::init(&make_tracker))
      .def("add_well", py_add_well)
      .def("track", py_track)
      .def("outlines", py_outlines);
  module.def("count_covering", py_count_covering);
}

}  // namespace chaosfem::bindings
