// Python's access to fields/ and chaos/multiplier.h: the modes of random fields, and the coefficient's matrices.
#include "arrays.h"
#include "chaos/multiplier.h"
#include "fields/field_modes.h"

namespace chaosfem::bindings {
namespace {

// Owns a core object together with the arrays that it points into.
template <class T, class... Arguments>
std::shared_ptr<T> holding(py::object held, Arguments&&... arguments) {
  return {new T(std::forward<Arguments>(arguments)...), [held = std::move(held)](T* object) { delete object; }};
}

void bind_field_modes(py::module_& module) {
  module.def("wave_modes",
             [](const Doubles& x, const Doubles& origin, const Integers& axes, const Doubles& frequencies,
                const Doubles& phases, const Integers& wave_of, const Doubles& amplitudes, bool sum_squares) {
               const Size dim = origin.size(), count = axes.size();
               require(dim == 2 || dim == 3, "waves need two or three axes");
               const kernels::Waves waves{int(dim),
                                          Index(count),
                                          Index(amplitudes.size()),
                                          origin.data(),
                                          data_of(frequencies, count),
                                          data_of(phases, count),
                                          amplitudes.data(),
                                          axes.data(),
                                          data_of(wave_of, dim * amplitudes.size()),
                                          sum_squares};
               return to_array(released([&] { return wave_modes(waves, view(x)); }));
             });
  module.def("spline_modes", [](const Doubles& x, const Doubles& origin, const Doubles& spacing,
                                const Doubles& coefficients, Index count) {
    const int dim = int(origin.size());
    require((dim == 2 || dim == 3) && coefficients.ndim() == dim + 1 && coefficients.shape(dim) == padded(count),
            "the coefficients do not fit the grid");
    Index intervals[3];
    for (int a = 0; a < dim; ++a) require((intervals[a] = Index(coefficients.shape(a)) - 3) > 0, "the grid is empty");
    const kernels::Splines splines{
        dim, count, padded(count), origin.data(), data_of(spacing, dim), coefficients.data(), intervals};
    return to_array(released([&] { return spline_modes(splines, view(x)); }));
  });
  py::class_<Series>(module, "Series").def(py::init([](std::vector<double> coefficients, double centre, double radius) {
    require(!coefficients.empty(), "a series needs a term");
    return Series{std::move(coefficients), centre, radius};
  }));
  module.def(
      "add_series",
      [](const Doubles& values, const std::vector<const Series*>& series, Output sums) {
        require(sums.size() == view(values).columns, "each point needs a sum");
        released([&, to = sums.mutable_data()] { add_series(view(values), series, to); });
      },
      plain(), plain(), in_place());
  module.def("row_ranges",
             [](const Doubles& values) { return to_array(released([&] { return row_ranges(view(values)); })); });
  module.def("steepened", [](const Doubles& slopes, const Doubles& factors) {
    return to_array(released([&] { return steepened(slopes.data(), data_of(factors, slopes.size()), slopes.size()); }));
  });
  module.def(
      "exponentiate", [](Output values) { released([block = writable(values)] { exponentiate(block); }); }, in_place());
}

}  // namespace

void bind_coefficients(py::module_& module) {
  bind_field_modes(module);
  py::class_<FactorTable, std::shared_ptr<FactorTable>>(module, "FactorTable")
      .def(py::init([](int degree, const Doubles& coefficients, double centre, double radius, bool by_parity) {
        return std::make_shared<FactorTable>(degree, view(coefficients), centre, radius, by_parity);
      }))
      .def_static("gaussian", [](int degree, bool inverse) { return std::make_shared<FactorTable>(degree, inverse); });

  py::class_<SweepPlan, std::shared_ptr<SweepPlan>>(module, "SweepPlan")
      .def(py::init([](const Integers& rows, const Integers& columns, Index parameters,
                       const std::array<bool, 4>& flags, Size limit) {
        const Sweeps sweeps{flags[0], flags[1], flags[2], flags[3]};
        return released(
            [&] { return std::make_shared<SweepPlan>(view(rows), view(columns), parameters, sweeps, limit); });
      }))
      .def("degrees", [](const SweepPlan& self) {
        std::map<Index, int> degrees;
        for (const SweepPlan::Parameter& parameter : self.parameters()) degrees[parameter.number] = parameter.degree;
        return degrees;
      });

  py::class_<ChaosTerms, std::shared_ptr<ChaosTerms>>(module, "ChaosTerms")
      .def(py::init([](Index count, Size q_points, const std::vector<Doubles>& rows, const Integers& places,
                       const Doubles& factors) {
        const auto row = [&](Index k) { return k < 0 ? nullptr : data_of(rows.at(k), q_points); };
        const Index* place = data_of(places, 3 * factors.size());
        ChaosTerms terms{count, q_points, {}};
        for (Size k = 0; k < factors.size(); ++k, place += 3) {
          require(place[0] >= 0 && place[0] < count, "no such term");
          terms.monomials.push_back({place[0], factors.data()[k], row(place[1]), row(place[2])});
        }
        return holding<ChaosTerms>(py::cast(rows), std::move(terms));
      }));

  py::class_<Multiplier, std::shared_ptr<Multiplier>>(module, "Multiplier")
      .def_static("factored",
                  [](std::shared_ptr<SweepPlan> plan, const std::vector<Doubles>& slopes,
                     const std::vector<std::shared_ptr<FactorTable>>& tables, const std::optional<Doubles>& scale,
                     Size q_points) {
                    std::vector<const double*> rows;
                    for (const Doubles& slope : slopes) rows.push_back(data_of(slope, q_points));
                    return holding<Multiplier>(
                        py::make_tuple(slopes, scale), plan, rows,
                        std::vector<std::shared_ptr<const FactorTable>>(tables.begin(), tables.end()),
                        scale ? data_of(*scale, q_points) : nullptr, q_points);
                  })
      .def_static("expanded",
                  [](const TripleProducts& products, const py::object& terms, const std::optional<Doubles>& scale) {
                    const auto& held = terms.cast<const ChaosTerms&>();
                    return holding<Multiplier>(py::make_tuple(terms, scale), products, held,
                                               scale ? data_of(*scale, held.q_points) : nullptr);
                  })
      .def(
          "apply_into",
          [](const Multiplier& self, const Doubles& input, Output output) {
            released([&, to = writable(output)] { self.apply(view(input), to); });
          },
          plain(), in_place())
      .def("apply_at",
           [](const Multiplier& self, const Doubles& input, Size first_q_point, Size count) {
             Matrix<double> output(view(input).rows, padded(self.view().outputs));
             released([&] { self.apply(view(input), output.view(), first_q_point, count); });
             return to_array(std::move(output));
           })
      .def("apply", [](const Multiplier& self, const Doubles& input) {
        Matrix<double> output(view(input).rows, padded(self.view().outputs));
        released([&] { self.apply(view(input), output.view()); });
        return to_array(std::move(output));
      });
}

}  // namespace chaosfem::bindings
