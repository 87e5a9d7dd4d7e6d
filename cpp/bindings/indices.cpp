// Python's access to index sets and their triple products. A set crosses as padded rows of codes: see chaos/indices.h.
#include <map>

#include "arrays.h"
#include "chaos/triple_products.h"

namespace chaosfem::bindings {
namespace {

// Index sets

// The number of each query among the distinct members, or -1.
py::array_t<Index> py_find_indices(const Integers& members, const Integers& queries) {
  const IndexTable table(view(members));
  const IndexRows rows = view(queries);
  Buffer<Index> numbers(rows.rows);
  for (Size row = 0; row < rows.rows; ++row) numbers[row] = table.find({rows, row});
  return to_array(std::move(numbers));
}

// The distinct indices in the order of their first appearance, and the number among them of each given one.
auto py_distinct_indices(const Integers& given) {
  IndexTable table;
  const IndexRows rows = view(given);
  Buffer<Index> numbers(rows.rows);
  for (Size row = 0; row < rows.rows; ++row) numbers[row] = table.insert({rows, row});
  return py::make_tuple(to_array(table.rows()), to_array(std::move(numbers)));
}

py::array_t<Index> py_downward_closure(const Integers& rows, Size limit) {
  Matrix<Index> closure = released([&] {
    IndexTable table(view(rows));
    table.close_downward(limit);
    return table.rows();
  });
  return to_array(std::move(closure));
}

py::array_t<Index> py_add_indices(const Integers& first, const Integers& left, const Integers& second,
                                  const Integers& right) {
  const Size count = left.size();
  return to_array(add_indices(view(first), left.data(), view(second), data_of(right, count), count));
}

auto py_best_sums(const Integers& first, const Integers& second, const Doubles& scores, Size count) {
  const BestSums best = released([&] { return best_sums(view(first), view(second), view(scores), count); });
  return py::make_tuple(to_array(best.sums.rows()), best.score_beyond);
}

py::array_t<Index> py_neighbours(const Integers& first, const Integers& second, Size limit) {
  return to_array(released([&] { return neighbours(view(first), view(second), limit).rows(); }));
}

py::array_t<Index> py_graded_order(const Integers& rows) { return to_array(graded_order(view(rows))); }

void bind_index_sets(py::module_& module) {
  module.def("find_indices", py_find_indices);
  module.def("distinct_indices", py_distinct_indices);
  module.def("downward_closure", py_downward_closure);
  module.def("add_indices", py_add_indices);
  module.def("best_sums", py_best_sums);
  module.def("neighbours", py_neighbours);
  module.def("graded_order", py_graded_order);
}

// Triple products

// For each parameter in use: its array of E[p_i p_j p_k], and whether its distribution is symmetric.
using TablesByParameter = std::map<Index, std::pair<Doubles, bool>>;

// Views of the tables up to that of the last parameter in use, with empty ones for the unused parameters.
std::vector<TripleTable> table_views(const TablesByParameter& given) {
  if (given.empty()) return {};
  const Index last_parameter = given.rbegin()->first;
  std::vector<TripleTable> tables(last_parameter + 1);
  for (const auto& [parameter, table] : given) {
    const auto& [values, symmetric] = table;
    tables.at(parameter) = {values.data(), values.shape(0), values.shape(1), values.shape(2), symmetric};
  }
  return tables;
}

TripleProducts make_triple_products(const Integers& rows, const Integers& columns, const TablesByParameter& given,
                                    Index parameters, int degree, const std::optional<Integers>& members, Size limit) {
  const std::vector<TripleTable> tables = table_views(given);
  Support support{parameters, degree, std::nullopt};
  if (members) support.members = view(*members);
  return released([&] { return triple_products(view(rows), view(columns), tables, support, limit); });
}

// The places (3, couplings), which are the row, the column and the term of each coupling, and the values (couplings).
auto py_entries(const TripleProducts& products) {
  const Size count = Size(products.couplings.size());
  Matrix<Index> places(3, count);
  Buffer<double> values(count);
  for (Size k = 0; k < count; ++k) {
    const kernels::Coupling& coupling = products.couplings[k];
    places[0][k] = coupling.row;
    places[1][k] = coupling.column;
    places[2][k] = coupling.term;
    values[k] = coupling.value;
  }
  return py::make_tuple(to_array(std::move(places)), to_array(std::move(values)));
}

void bind_triple_products(py::module_& module) {
  py::class_<TripleProducts>(module, "TripleProducts")
      .def(py::init(&make_triple_products))
      .def("__len__", [](const TripleProducts& self) { return self.couplings.size(); })
      .def("gammas", [](const TripleProducts& self) { return to_array(self.gammas.rows()); })
      .def("entries", py_entries);
}

}  // namespace

void bind_indices(py::module_& module) {
  bind_index_sets(module);
  bind_triple_products(module);
}

}  // namespace chaosfem::bindings
