#include "arrays.h"
#include "linalg/blocks.h"
#include "linalg/multigrid.h"

namespace chaosfem::bindings {
namespace {

void bind_blocks(py::module_& module) {
  module.def("empty", [](Size rows, Size columns) { return to_array(Matrix<double>(rows, columns)); });
  module.def("zeros", [](Size rows, Size columns) {
    Matrix<double> block(rows, columns);
    released([&] { fill_zero(block.view()); });
    return to_array(std::move(block));
  });
  module.def("dot", [](const Doubles& a, const Doubles& b) { return released([&] { return dot(view(a), view(b)); }); });
  module.def("column_dots", [](const Doubles& a, const Doubles& b) {
    return to_array(released([&] { return column_dots(view(a), view(b)); }));
  });
  module.def(
      "combine",
      [](double a, const Doubles& x, double b, Output y) {
        released([&, to = writable(y)] { combine(a, view(x), b, to); });
      },
      py::arg(), py::arg(), py::arg(), py::arg().noconvert());
  module.def(
      "update_residual",
      [](double step, const Doubles& w, Output r) {
        return released([&, to = writable(r)] { return update_residual(step, view(w), to); });
      },
      py::arg(), py::arg(), py::arg().noconvert());
  module.def(
      "update_direction",
      [](double step, double keep, const Doubles& z, Output p, Output x) {
        released([&, direction = writable(p), solution = writable(x)] {
          update_direction(step, keep, view(z), direction, solution);
        });
      },
      py::arg(), py::arg(), py::arg(), py::arg().noconvert(), py::arg().noconvert());
  module.def(
      "copy_columns",
      [](const Doubles& input, Size source, Output output, Size target) {
        released([&, to = writable(output)] { copy_columns(view(input), source, to, target); });
      },
      py::arg(), py::arg(), py::arg().noconvert(), py::arg());
  module.def("take_rows", [](const Doubles& input, const Integers& rows, Size columns) {
    Matrix<double> output(rows.size(), columns);
    released([&] { take_rows(view(input), rows.data(), output.view()); });
    return to_array(std::move(output));
  });
  module.def("dense_product", [](const Doubles& a, const Doubles& b) {
    Matrix<double> c(view(a).rows, view(b).columns);
    released([&] { dense_product(view(a), view(b), c.view()); });
    return to_array(std::move(c));
  });
}

std::shared_ptr<SparseMatrix> from_arrays(Size columns, const Input<Size>& starts, const Integers& indices,
                                          const Doubles& values) {
  const Size rows = starts.size() - 1, count = indices.size();
  require(rows >= 0 && starts.data()[0] == 0 && starts.data()[rows] == count &&
              std::is_sorted(starts.data(), starts.data() + rows + 1),
          "the row starts do not fit the entries");
  require_in_range({indices.data(), count, 1}, columns, "no such column");
  return std::make_shared<SparseMatrix>(
      SparseMatrix{rows, columns, {starts.data(), rows + 1}, {indices.data(), count}, {data_of(values, count), count}});
}

}  // namespace

void bind_algebra(py::module_& module) {
  bind_blocks(module);
  py::class_<SparseMatrix, std::shared_ptr<SparseMatrix>>(module, "SparseMatrix")
      .def(py::init(&from_arrays))
      .def_property_readonly("shape", [](const SparseMatrix& self) { return std::pair(self.rows, self.columns); })
      .def_property_readonly("nonzeros", &SparseMatrix::nonzeros)
      .def("arrays",
           [](const py::object& owner) {
             const auto& self = owner.cast<const SparseMatrix&>();
             return py::make_tuple(py::array_t<double>(self.nonzeros(), self.values.data(), owner),
                                   py::array_t<Index>(self.nonzeros(), self.indices.data(), owner),
                                   py::array_t<Size>(self.rows + 1, self.starts.data(), owner));
           })
      .def("positions",
           [](const SparseMatrix& self, const Integers& rows, const Integers& columns) {
             require_in_range(view(rows), self.rows, "no such row");
             const Index* column = data_of(columns, rows.size());
             Buffer<Size> positions(rows.size());
             for (Size k = 0; k < rows.size(); ++k) positions[k] = self.position(rows.data()[k], column[k]);
             return to_array(std::move(positions));
           })
      .def("leading_block",
           [](const SparseMatrix& self, const Doubles& values, Size size) {
             return released([&] { return leading_block(self, data_of(values, self.nonzeros()), size); });
           })
      .def(
          "multiply",
          [](const SparseMatrix& self, const Doubles& input, Output output) {
            released([&, to = writable(output)] { self.multiply(view(input), to); });
          },
          py::arg(), py::arg().noconvert());

  module.def("nested_prolongations",
             [](const Integers& parents, const Integers& old_of, const Integers& new_of, Size size, Size coarse_size) {
               return released([&] {
                 return nested_prolongations({view(parents), view(old_of), data_of(new_of, view(parents).rows)}, size,
                                             coarse_size);
               });
             });

  py::class_<Multigrid>(module, "Multigrid")
      .def(py::init([](std::shared_ptr<SparseMatrix> matrix) { return std::make_unique<Multigrid>(matrix); }))
      .def_property_readonly(
          "coarsest", [](const Multigrid& self) { return std::const_pointer_cast<SparseMatrix>(self.coarsest()); })
      .def_property_readonly("levels", &Multigrid::levels)
      .def("coarsen", [](Multigrid& self,
                         std::shared_ptr<SparseMatrix> prolongation) { released([&] { self.coarsen(prolongation); }); })
      .def("factorise", [](Multigrid& self) { released([&] { self.factorise(); }); })
      .def(
          "apply",
          [](const Multigrid& self, const Doubles& input, Output output) {
            released([&, to = writable(output)] { self.apply(view(input), to); });
          },
          py::arg(), py::arg().noconvert());
}

}  // namespace chaosfem::bindings
