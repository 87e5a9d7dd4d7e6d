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

py::tuple py_project_draws(const Basis& basis, const Doubles& projection, const Doubles& conductivity,
                           const Doubles& input) {
  Matrix<double> resistivities(basis.dofs->cells(), Strip::width);
  const Block of_cells{resistivities[0], resistivities.rows, resistivities.columns};
  Matrix<double> coefficients =
      released([&] { return project_draws(basis, view(projection), view(conductivity), view(input), of_cells); });
  return py::make_tuple(to_array(std::move(coefficients)), to_array(std::move(resistivities)));
}

// For each term of the energy, a rule with one point in each cell. They share the `conductivity`.
std::shared_ptr<FluxMesh> make_mesh(const Integers& facet_nodes, const Doubles& uniform, const Doubles& hats,
                                    const Doubles& products, const Integers& ridges,
                                    const std::vector<const Rule*>& centres, const Doubles& conductivity,
                                    const Integers& nodes, const Integers& ridge_numbers, const Integers& sides,
                                    const Integers& open_facets) {
  require(!centres.empty(), "the energy needs a term");
  const double* of_cells = data_of(conductivity, centres[0]->cells().size());
  return released([&] {
    ReferenceFlux reference{Matrix<Index>(view(facet_nodes)), Matrix<double>(view(uniform)), Matrix<double>(view(hats)),
                            Matrix<double>(view(products)), Matrix<Index>(view(ridges))};
    FacetGraph graph(std::move(reference), *centres[0], view(nodes), view(sides), view(open_facets));
    auto mesh = std::make_shared<FluxMesh>(std::move(graph), view(ridge_numbers));
    for (const Rule* rule : centres) mesh->terms.emplace_back(mesh->graph, *rule, of_cells);
    return mesh;
  });
}

Size resistance_count(const FacetGraph& graph) {
  return graph.open_count * graph.side_moments() * graph.side_moments();
}

// An equilibration of modes, with what it refers to.
struct OfModes {
  OfModes(std::shared_ptr<FluxMesh> on, ConstBlock of_facets, const double* leakances)
      : mesh(std::move(on)), resistances(of_facets), steps(*mesh, resistances.values.data(), nullptr, leakances) {}

  std::shared_ptr<FluxMesh> mesh;
  Matrix<double> resistances;
  Equilibration<double> steps;
};

std::shared_ptr<OfModes> make_equilibration(const std::shared_ptr<FluxMesh>& mesh, const Doubles& resistances,
                                            const Doubles& leakances) {
  require(mesh->terms.size() == 1 && resistances.size() == resistance_count(mesh->graph), "the costs do not fit");
  const double* to_outside = data_of(leakances, mesh->graph.cells());
  return released([&] { return std::make_shared<OfModes>(mesh, view(resistances), to_outside); });
}

void py_equilibrate(const OfModes& self, Output coefficients, const Integers& loaded, const Doubles& loads,
                    int sweeps) {
  const Block result = writable(coefficients);
  released([&] { self.steps.apply(result, view(loaded), view(loads), sweeps); });
}

void py_equilibrate_draws(const FluxMesh& mesh, const Doubles& resistances, const Doubles& resistivities,
                          const Doubles& leakances, Output coefficients, const Integers& loaded, const Doubles& loads,
                          int sweeps) {
  const auto strips = [](const Doubles& array, Size count) { return strips_of(data_of(array, count * Strip::width)); };
  const Strip* of_facets = strips(resistances, resistance_count(mesh.graph));
  const Strip* of_cells = strips(resistivities, mesh.graph.cells() * Size(mesh.terms.size()));
  const Strip* to_outside = strips(leakances, mesh.graph.cells());
  const Block result = writable(coefficients);
  require(result.columns == Strip::width, "the coefficients must have a column for each draw");
  released([&] {
    Equilibration<Strip>(mesh, of_facets, of_cells, to_outside).apply(result, view(loaded), view(loads), sweeps);
  });
}

}  // namespace

void bind_flux(py::module_& module) {
  module.def("project_flux", py_project_flux, plain(), plain(), plain(), plain(), plain(), in_place());
  module.def("evaluate_flux", py_evaluate_flux);
  module.def("evaluate_gradient", py_evaluate_gradient);
  module.def("project_draws", py_project_draws);
  py::class_<FluxMesh, std::shared_ptr<FluxMesh>>(module, "FluxMesh")
      .def(py::init(&make_mesh))
      .def("equilibrate_draws", py_equilibrate_draws, plain(), plain(), plain(), in_place(), plain(), plain(), plain());
  py::class_<OfModes, std::shared_ptr<OfModes>>(module, "Equilibration")
      .def(py::init(&make_equilibration))
      .def("apply", py_equilibrate, in_place(), plain(), plain(), plain());
}

}  // namespace chaosfem::bindings
