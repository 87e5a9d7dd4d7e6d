// Python's access to mesh/: numbering, bisection, and the search for the cell of a point.
#include "arrays.h"
#include "mesh/bisection.h"
#include "mesh/locator.h"
#include "mesh/overlay.h"
#include "mesh/topology.h"

namespace chaosfem::bindings {
namespace {

// Numbering

auto py_number_entities(const Integers& cells, const Integers& local, Size vertex_count, const Integers& queries) {
  Entities entities = released([&] { return number_entities(view(cells), view(local), vertex_count, view(queries)); });
  return py::make_tuple(to_array(std::move(entities.of_cells)), to_array(std::move(entities.uses)),
                        to_array(std::move(entities.found)));
}

py::array_t<Index> py_spatial_order(const Doubles& points, const Integers& cells) {
  return to_array(released([&] { return spatial_order(view(points), view(cells)); }));
}

auto py_renumber_nodes(const Integers& cells, const Integers& order, const Input<bool>& fixed) {
  const Index* const cell_order = data_of(order, view(cells).rows);
  Renumbering result = released([&] { return renumber_nodes(view(cells), cell_order, fixed.data(), fixed.size()); });
  return py::make_tuple(to_array(std::move(result.cells)), to_array(std::move(result.new_of)),
                        to_array(std::move(result.old_of)), result.free_count);
}

py::array_t<Index> py_connected_parts(const Integers& cells, Size vertex_count) {
  return to_array(released([&] { return connected_parts(view(cells), vertex_count); }));
}

void bind_numbering(py::module_& module) {
  module.def("number_entities", py_number_entities);
  module.def("spatial_order", py_spatial_order);
  module.def("renumber_nodes", py_renumber_nodes);
  module.def("connected_parts", py_connected_parts);
}

// Bisection

Bisection make_bisection(const Doubles& points, const Integers& cells, const Integers& times) {
  const Index* const times_per_cell = data_of(times, view(cells).rows);
  return released([&] { return Bisection(view(points), view(cells), times_per_cell); });
}

py::array_t<Index> py_split_facets(const Bisection& bisection, const Integers& facets) {
  return to_array(bisection.split_facets(view(facets)));
}

void bind_bisection(py::module_& module) {
  py::class_<Bisection>(module, "Bisection")
      .def(py::init(&make_bisection))
      .def("points", [](const Bisection& self) { return to_array(self.points()); })
      .def("cells", [](const Bisection& self) { return to_array(self.cells()); })
      .def("parent_cells", [](const Bisection& self) { return to_array(self.parent_cells()); })
      .def("parent_vertices", [](const Bisection& self) { return to_array(self.parent_vertices()); })
      .def("split_facets", py_split_facets);
}

// Locating points

std::shared_ptr<Cells> make_cells(const Doubles& points, const Integers& cells) {
  return released([&] { return std::make_shared<Cells>(view(points), view(cells)); });
}

Locator make_locator(std::shared_ptr<Cells> cells) {
  return released([&] { return Locator(cells); });
}

// The cell to try first for each point, or -1 where there is no hint.
Buffer<Index> first_guesses(const std::optional<Integers>& hints, Size count) {
  if (!hints) return Buffer<Index>(count, -1);
  return Buffer<Index>(data_of(*hints, count), count);
}

// For points (points, dim): their cells (points), and their coordinates on the reference cell (points, dim).
auto py_locate(const Locator& locator, const Doubles& given, const std::optional<Integers>& hints) {
  const ConstBlock points = view(given);
  Buffer<Index> cells = first_guesses(hints, points.rows);
  Matrix<double> reference(points.rows, points.columns);
  released([&] { locator.locate(points, cells.data(), reference.view()); });
  return py::make_tuple(to_array(std::move(cells)), to_array(std::move(reference)));
}

// Returns the places (pieces), the measures (pieces) and the centroids (pieces, dim).
auto py_overlay(const Doubles& points, const Integers& places, const Integers& simplices,
                const std::vector<std::tuple<const Locator*, Integers, Doubles>>& given) {
  std::vector<DataMesh> meshes;
  for (const auto& [locator, parts, values] : given) meshes.push_back({locator, view(parts), view(values)});
  const auto pieces = released([&] { return overlay(view(points), view(places), view(simplices), meshes); });
  const Size count = Size(pieces.size());
  Buffer<Index> owners(count);
  Buffer<double> measures(count);
  Matrix<double> centroids(count, view(points).columns);
  for (Size k = 0; k < count; ++k) {
    owners[k] = pieces[k].place;
    measures[k] = pieces[k].measure;
    std::copy_n(pieces[k].centroid.data(), centroids.columns, centroids[k]);
  }
  return py::make_tuple(to_array(std::move(owners)), to_array(std::move(measures)), to_array(std::move(centroids)));
}

void bind_locator(py::module_& module) {
  module.def("overlay", py_overlay);
  py::class_<Cells, std::shared_ptr<Cells>>(module, "Cells").def(py::init(&make_cells));
  py::class_<Locator>(module, "Locator").def(py::init(&make_locator)).def("locate", py_locate);
}

}  // namespace

void bind_mesh(py::module_& module) {
  bind_numbering(module);
  bind_bisection(module);
  bind_locator(module);
}

}  // namespace chaosfem::bindings
