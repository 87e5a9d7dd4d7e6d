// Python's access to sampling/: fields, matrices and solves with a draw in each lane.

#include "arrays.h"
#include "base/dispatch.h"
#include "sampling/lane_systems.h"

namespace chaosfem::bindings {
namespace {

// Coordinates, amplitudes and coefficients. The caller keeps the coordinates within the grid.
using Spline = std::tuple<Doubles, Doubles, Doubles>;

kernels::SplineDraws spline_view(const Spline& spline, Size points) {
  const auto& [coordinates, amplitudes, coefficients] = spline;
  const int axes = int(coefficients.ndim()) - 1;
  require((axes == 2 || axes == 3) && coefficients.shape(axes) == batch_size, "the coefficients are no lane block");
  kernels::SplineDraws result{
      axes, {}, data_of(coordinates, points * axes), data_of(amplitudes, points), coefficients.data()};
  for (int a = 0; a < axes; ++a) {
    require(coefficients.shape(a) >= 3, "a grid needs three splines along each axis");
    result.shape[a] = Index(coefficients.shape(a));
  }
  return result;
}

py::array_t<double> py_field_draws(const Doubles& mean, const Doubles& slopes, bool is_by_point, const Doubles& xi,
                                   const std::vector<Spline>& splines, bool exponentiate) {
  const Size points = mean.size();
  const Size parameters = view(xi).rows;
  std::vector<kernels::SplineDraws> views;
  for (const Spline& spline : splines) views.push_back(spline_view(spline, points));
  const kernels::FieldDraws field{mean.data(),
                                  parameters,
                                  data_of(slopes, points * parameters),
                                  is_by_point ? parameters : 1,
                                  is_by_point ? 1 : points,
                                  data_of(xi, parameters * batch_size),
                                  int(views.size()),
                                  views.data(),
                                  exponentiate};
  return to_array(released([&] { return field_draws(field, points); }));
}

// A lane block of at least so many rows.
py::array_t<float> py_white_noise(const Input<std::uint64_t>& seeds, Size rows) {
  constexpr Size block_rows = 2 * kernels::noise_streams / batch_size;
  const Size blocks = (rows + block_rows - 1) / block_rows;
  const std::uint64_t* words = data_of(seeds, 3 * kernels::noise_streams);
  Matrix<float> noise(blocks * block_rows, batch_size);
  released([&] { kernel().white_noise(words, blocks, noise[0]); });
  return to_array(std::move(noise));
}

py::array_t<double> py_by_draw(const Doubles& block, const Integers& rows, const Doubles& offsets) {
  const double* each = data_of(offsets, batch_size);
  return to_array(released([&] { return by_draw(view(block), rows.data(), rows.size(), each); }));
}

py::tuple py_stiffness(const LaneAssembly& self, const Doubles& coefficient) {
  Buffer<double> lowest(batch_size);
  Matrix<double> couplings = released([&] { return self.stiffness(view(coefficient), lowest.data()); });
  return py::make_tuple(to_array(std::move(couplings)), to_array(std::move(lowest)));
}

py::array_t<double> py_product(const LaneAssembly& self, const Doubles& couplings, const Doubles& ground,
                               const Doubles& x) {
  return to_array(released([&] { return self.product(view(couplings), view(ground), view(x)); }));
}

void py_add_water_table(const LaneAssembly& self, const Doubles& couplings, const Doubles& heads,
                        const Doubles& bottoms, const Doubles& tops, Size free, Output residual, Output lower,
                        Output upper) {
  const Block sums[] = {writable(residual), writable(lower), writable(upper)};
  released([&] {
    self.add_water_table(view(couplings), view(heads), view(bottoms), view(tops), free, sums[0], sums[1], sums[2]);
  });
}

py::array_t<double> py_coefficient_slopes(const LaneAssembly& self, Output couplings) {
  const Block given = writable(couplings);
  return to_array(released([&] { return self.coefficient_slopes(given); }));
}

void py_add_coupling_slopes(const LaneAssembly& self, const Doubles& dual, const Doubles& u, Output slopes) {
  const Block sums = writable(slopes);
  released([&] { self.add_coupling_slopes(view(dual), view(u), sums); });
}

void py_add_water_table_slopes(const LaneAssembly& self, const Doubles& couplings, const Doubles& heads,
                               const Doubles& bottoms, const Doubles& tops, Size free, const Doubles& dual,
                               Output of_couplings, Output of_bottoms, Output of_tops) {
  const Block sums[] = {writable(of_couplings), writable(of_bottoms), writable(of_tops)};
  released([&] {
    self.add_water_table_slopes(view(couplings), view(heads), view(bottoms), view(tops), free, view(dual), sums[0],
                                sums[1], sums[2]);
  });
}

std::shared_ptr<LaneSolver> make_solver(const std::vector<std::shared_ptr<SparseMatrix>>& patterns,
                                        const std::vector<std::shared_ptr<SparseMatrix>>& prolongations,
                                        const Integers& order, int most_iterations, bool is_shared) {
  using List = std::vector<LaneSolver::Sparse>;
  require(!patterns.empty(), "a solver needs a pattern");
  const Index* rows = data_of(order, patterns.back()->rows);
  return released([&] {
    return std::make_shared<LaneSolver>(List(patterns.begin(), patterns.end()),
                                        List(prolongations.begin(), prolongations.end()), rows, most_iterations,
                                        is_shared);
  });
}

Buffer<char> py_set_up(const LaneSolver& self, const Doubles& couplings, const Doubles& ground) {
  return released([&] { return self.set_up(view(couplings), view(ground)); });
}

py::array_t<int> py_solve(const LaneSolver& self, const Doubles& couplings, const Doubles& ground,
                          const Doubles& right_side, Output solution, double rtol, Buffer<char>* kept) {
  const Block result = writable(solution);
  Buffer<int> iterations(batch_size);
  released([&] { self.solve(view(couplings), view(ground), view(right_side), result, rtol, iterations.data(), kept); });
  return to_array(std::move(iterations));
}

void py_solve_unsymmetric(const LaneSolver& self, Output lower, Output upper, Output ground, const Doubles& right_side,
                          Output solution) {
  const Block blocks[] = {writable(lower), writable(upper), writable(ground), writable(solution)};
  released([&] { self.solve_unsymmetric(blocks[0], blocks[1], blocks[2], view(right_side), blocks[3]); });
}

double py_factorisation_work(const SparseMatrix& pattern, const Integers& order, double limit) {
  const Index* rows = data_of(order, pattern.rows);
  return released([&] { return factorisation_work(pattern, rows, limit); });
}

}  // namespace

void bind_sampling(py::module_& module) {
  module.attr("NOISE_SEEDS") = 3 * kernels::noise_streams;
  module.def("white_noise", py_white_noise);
  module.def("field_draws", py_field_draws);
  module.def("by_draw", py_by_draw);
  module.def("factorisation_work", py_factorisation_work);
  py::class_<LaneAssembly>(module, "LaneAssembly")
      .def(py::init<const Basis&, const SparseMatrix&>())
      .def("stiffness", py_stiffness)
      .def("product", py_product)
      .def("coefficient_slopes", py_coefficient_slopes, in_place())
      .def("add_coupling_slopes", py_add_coupling_slopes, plain(), plain(), in_place())
      .def("add_water_table_slopes", py_add_water_table_slopes, plain(), plain(), plain(), plain(), plain(), plain(),
           in_place(), in_place(), in_place())
      .def("add_water_table", py_add_water_table, plain(), plain(), plain(), plain(), plain(), in_place(), in_place(),
           in_place());
  py::class_<Buffer<char>>(module, "LaneSetUp");
  py::class_<LaneSolver, std::shared_ptr<LaneSolver>>(module, "LaneSolver")
      .def(py::init(&make_solver))
      .def("bytes", &LaneSolver::bytes)
      .def("set_up", py_set_up)
      .def("solve", py_solve, plain(), plain(), plain(), in_place(), plain(), plain())
      .def("solve_unsymmetric", py_solve_unsymmetric, in_place(), in_place(), in_place(), plain(), in_place());
}

}  // namespace chaosfem::bindings
