#include "arrays.h"
#include "mesh/bisection.h"
#include "mesh/locator.h"
#include "mesh/topology.h"

namespace chaosfem::bindings {

void bind_mesh(py::module_& module) {
  module.def("number_entities", [](const Integers& cells, const Integers& local, Size vertices,
                                   const Integers& queries) {
    Entities entities = released([&] { return number_entities(view(cells), view(local), vertices, view(queries)); });
    return py::make_tuple(to_array(std::move(entities.of_cells)), to_array(std::move(entities.uses)),
                          to_array(std::move(entities.found)));
  });
  module.def("spatial_order", [](const Doubles& points, const Integers& cells) {
    return to_array(released([&] { return spatial_order(view(points), view(cells)); }));
  });
  module.def("renumber_nodes", [](const Integers& cells, const Integers& order, const Input<bool>& fixed) {
    Renumbering result = released(
        [&] { return renumber_nodes(view(cells), data_of(order, view(cells).rows), fixed.data(), fixed.size()); });
    return py::make_tuple(to_array(std::move(result.cells)), to_array(std::move(result.new_of)),
                          to_array(std::move(result.old_of)), result.free_count);
  });
  module.def("connected_parts", [](const Integers& cells, Size vertices) {
    return to_array(released([&] { return connected_parts(view(cells), vertices); }));
  });

  py::class_<Bisection>(module, "Bisection")
      .def(py::init([](const Doubles& points, const Integers& cells, const Integers& times) {
        return released([&] { return Bisection(view(points), view(cells), data_of(times, view(cells).rows)); });
      }))
      .def("points", [](const Bisection& self) { return to_array(self.points()); })
      .def("cells", [](const Bisection& self) { return to_array(self.cells()); })
      .def("parent_cells", [](const Bisection& self) { return to_array(self.parent_cells()); })
      .def("parent_vertices", [](const Bisection& self) { return to_array(self.parent_vertices()); })
      .def("split_facets",
           [](const Bisection& self, const Integers& facets) { return to_array(self.split_facets(view(facets))); });

  py::class_<Cells, std::shared_ptr<Cells>>(module, "Cells")
      .def(py::init([](const Doubles& points, const Integers& cells) {
        return released([&] { return std::make_shared<Cells>(view(points), view(cells)); });
      }));

  py::class_<Locator>(module, "Locator")
      .def(py::init([](std::shared_ptr<Cells> cells) { return released([&] { return Locator(cells); }); }))
      .def("locate", [](const Locator& self, const Doubles& given, const std::optional<Integers>& hints) {
        const ConstBlock points = view(given);
        Buffer<Index> cells =
            hints ? Buffer<Index>(data_of(*hints, points.rows), points.rows) : Buffer<Index>(points.rows, -1);
        Matrix<double> reference(points.rows, points.columns);
        released([&] { self.locate(points, cells.data(), reference.view()); });
        return py::make_tuple(to_array(std::move(cells)), to_array(std::move(reference)));
      });
}

}  // namespace chaosfem::bindings
