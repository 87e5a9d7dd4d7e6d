// Python's access to flux/: Raviart-Thomas fluxes and their equilibration.
#include "arrays.h"
#include "flux/equilibration.h"
#include "flux/piola.h"

namespace chaosfem::bindings {
namespace {

void py_project_flux(const Rule& rule, Size first, Size last, const Doubles& projection, const Doubles& flux,
                     Output coefficients) {
  const Block result = writable(coefficients);
  released([&] { project_flux(rule, {first, last}, view(projection), view(flux), result); });
}

py::array_t<double> py_evaluate_flux(const Rule& rule, Size first, Size last, const Doubles& values,
                                     const Doubles& coefficients) {
  return to_array(released([&] { return evaluate_flux(rule, {first, last}, view(values), view(coefficients)); }));
}

py::array_t<double> py_evaluate_gradient(const Basis& basis, Size first, Size last, const Doubles& input) {
  return to_array(released([&] { return evaluate_gradient(basis, {first, last}, view(input)); }));
}

std::shared_ptr<Equilibration> make_equilibration(const Integers& facet_nodes, const Doubles& uniform,
                                                  const Doubles& hats, const Doubles& products, const Integers& ridges,
                                                  const Rule& centres, const Doubles& conductivity,
                                                  const Integers& nodes, const Integers& ridge_numbers,
                                                  const Integers& sides, const Integers& open_facets,
                                                  const Doubles& resistances, const Doubles& leakances) {
  const double* of_cells = data_of(conductivity, centres.cells().size());
  const double* to_outside = data_of(leakances, centres.cells().size());
  return released([&] {
    ReferenceFlux reference{Matrix<Index>(view(facet_nodes)), Matrix<double>(view(uniform)), Matrix<double>(view(hats)),
                            Matrix<double>(view(products)), Matrix<Index>(view(ridges))};
    FacetGraph graph(std::move(reference), centres, of_cells, view(nodes), view(sides), view(open_facets),
                     view(resistances));
    return std::make_shared<Equilibration>(std::move(graph), view(ridge_numbers), to_outside);
  });
}

void py_equilibrate(const Equilibration& self, Output coefficients, const Integers& loaded, const Doubles& loads,
                    int sweeps) {
  const Block result = writable(coefficients);
  released([&] { self.apply(result, view(loaded), view(loads), sweeps); });
}

}  // namespace

void bind_flux(py::module_& module) {
  module.def("project_flux", py_project_flux, plain(), plain(), plain(), plain(), plain(), in_place());
  module.def("evaluate_flux", py_evaluate_flux);
  module.def("evaluate_gradient", py_evaluate_gradient);
  py::class_<Equilibration, std::shared_ptr<Equilibration>>(module, "Equilibration")
      .def(py::init(&make_equilibration))
      .def("apply", py_equilibrate, in_place(), plain(), plain(), plain());
}

}  // namespace chaosfem::bindings
