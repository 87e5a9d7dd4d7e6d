#include "arrays.h"
#include "chaos/triple_products.h"

namespace chaosfem::bindings {

void bind_indices(py::module_& module) {
  module.def("find_indices", [](const Integers& members, const Integers& queries) {
    const IndexTable table(view(members));
    const IndexRows rows = view(queries);
    Buffer<Index> positions(rows.rows);
    for (Size row = 0; row < rows.rows; ++row) positions[row] = table.find({rows, row});
    return to_array(std::move(positions));
  });
  module.def("distinct_indices", [](const Integers& given) {
    IndexTable table;
    const IndexRows rows = view(given);
    Buffer<Index> positions(rows.rows);
    for (Size row = 0; row < rows.rows; ++row) positions[row] = table.insert({rows, row});
    return py::make_tuple(to_array(table.rows()), to_array(std::move(positions)));
  });
  module.def("downward_closure", [](const Integers& rows, Size limit) {
    return to_array(released([&] {
      IndexTable table(view(rows));
      table.close_downward(limit);
      return table.rows();
    }));
  });
  module.def(
      "add_indices", [](const Integers& first, const Integers& left, const Integers& second, const Integers& right) {
        return to_array(add_indices(view(first), left.data(), view(second), data_of(right, left.size()), left.size()));
      });
  module.def("best_sums", [](const Integers& first, const Integers& second, const Doubles& scores, Size count) {
    double beyond = 0;
    auto rows = released([&] { return best_sums(view(first), view(second), view(scores), count, beyond).rows(); });
    return py::make_tuple(to_array(std::move(rows)), beyond);
  });
  module.def("neighbours", [](const Integers& first, const Integers& second, Size limit) {
    return to_array(released([&] { return neighbours(view(first), view(second), limit).rows(); }));
  });
  module.def("graded_order", [](const Integers& rows) { return to_array(graded_order(view(rows))); });

  using Tables = std::map<Index, std::pair<Doubles, bool>>;
  py::class_<TripleProducts>(module, "TripleProducts")
      .def(py::init([](const Integers& rows, const Integers& columns, const Tables& given, Index parameters, int degree,
                       const std::optional<Integers>& members, Size limit) {
        std::vector<TripleTable> tables(given.empty() ? 0 : given.rbegin()->first + 1);
        for (const auto& [parameter, entry] : given) {
          const Doubles& values = entry.first;
          tables.at(parameter) = {values.data(), values.shape(0), values.shape(1), values.shape(2), entry.second};
        }
        const Support support{parameters, degree, members ? std::optional(view(*members)) : std::nullopt};
        return released([&] { return triple_products(view(rows), view(columns), tables, support, limit); });
      }))
      .def("__len__", [](const TripleProducts& self) { return self.couplings.size(); })
      .def("gammas", [](const TripleProducts& self) { return to_array(self.gammas.rows()); })
      .def("entries", [](const TripleProducts& self) {
        Matrix<Index> places(3, self.couplings.size());
        Buffer<double> values(places.columns);
        for (Size k = 0; k < places.columns; ++k) {
          const kernels::Coupling& coupling = self.couplings[k];
          places[0][k] = coupling.row, places[1][k] = coupling.column, places[2][k] = coupling.term;
          values[k] = coupling.value;
        }
        return py::make_tuple(to_array(std::move(places)), to_array(std::move(values)));
      });
}

}  // namespace chaosfem::bindings
