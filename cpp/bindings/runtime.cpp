#include "arrays.h"
#include "base/dispatch.h"
#include "base/parallel.h"

namespace chaosfem::bindings {
namespace {

unsigned long main_thread = 0;

// Python runs signal handlers on the main thread only, so the others need not take the GIL.
void check_signals() {
  if (PyThread_get_thread_ident() != main_thread) return;
  const py::gil_scoped_acquire acquire;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

}  // namespace

void bind_runtime(py::module_& module) {
  main_thread = py::module_::import("threading").attr("main_thread")().attr("ident").cast<unsigned long>();
  set_interrupt_check(check_signals);
  py::register_local_exception<std::length_error>(module, "LimitExceeded");
  py::register_local_exception<std::domain_error>(module, "Breakdown", PyExc_ArithmeticError);
  module.attr("BATCH_SIZE") = batch_size;
  module.attr("MAX_DEGREE") = max_degree;
  module.def("padded", [](Size modes) { return padded(modes); });
  module.def("thread_count", thread_count);
  module.def("set_thread_budget", set_thread_budget);
  module.def("has_openmp", has_openmp);
  module.def("vector_levels", vector_levels);
  module.def("vector_level", [] { return std::string(kernel().name); });
  module.def("set_vector_level", set_vector_level);
}

}  // namespace chaosfem::bindings

PYBIND11_MODULE(_core, module) {
  using namespace chaosfem::bindings;
  module.doc() = "The compiled core of chaosfem. Private: see _core.pyi.";
  for (const auto bind : {bind_runtime, bind_indices, bind_coefficients, bind_mesh, bind_algebra, bind_galerkin})
    bind(module);
}
