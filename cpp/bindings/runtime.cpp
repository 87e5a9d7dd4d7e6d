// The module itself, and what belongs to no topic: interrupts, errors, constants, threads and the choice of kernels.
#include <chrono>
#include <thread>

#include "arrays.h"
#include "base/dispatch.h"
#include "base/parallel.h"

namespace chaosfem::bindings {
namespace {

unsigned long main_thread_id = 0;

// Runs Python's signal handlers, and throws what they raise, such as KeyboardInterrupt.
void check_signals() {
  // Python runs them on the main thread only, so the others need not take the GIL.
  if (PyThread_get_thread_ident() != main_thread_id) return;
  const py::gil_scoped_acquire acquire;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

// Lets Ctrl-C stop the core's long loops.
void enable_interrupts() {
  const py::object main_thread = py::module_::import("threading").attr("main_thread")();
  main_thread_id = main_thread.attr("ident").cast<unsigned long>();
  set_interrupt_check(check_signals);
}

// The core throws std::length_error when a result passes a limit on its size, and std::domain_error when the numbers
// break a method down. The std::invalid_argument of require() becomes a ValueError by pybind11's own rule.
void bind_errors(py::module_& module) {
  py::register_local_exception<std::length_error>(module, "LimitExceeded");
  py::register_local_exception<std::domain_error>(module, "Breakdown", PyExc_ArithmeticError);
}

}  // namespace

// Once Python is shutting down, it ends a daemon thread that asks for the GIL by unwinding its stack. That would abort
// the process here, or free Python objects further up. So the thread sleeps until the process is gone.
WithoutGil::~WithoutGil() {
  try {
    PyEval_RestoreThread(state_);
  } catch (...) {
    while (true) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

void bind_runtime(py::module_& module) {
  enable_interrupts();
  bind_errors(module);

  module.attr("BATCH_SIZE") = batch_size;
  module.attr("MAX_DEGREE") = max_degree;
  module.def("padded", [](Size modes) { return padded(modes); });

  module.def("thread_count", thread_count);
  module.def("set_thread_budget", set_thread_budget);
  module.def("limit_default_threads", limit_default_threads);
  module.def("bound_processors", bound_processors);
  module.def("has_openmp", has_openmp);

  module.def("vector_levels", vector_levels);
  module.def("vector_level", [] { return std::string(kernel().name); });
  module.def("set_vector_level", set_vector_level);
}

}  // namespace chaosfem::bindings

PYBIND11_MODULE(_core, module) {
  using namespace chaosfem::bindings;
  module.doc() = "The compiled core of chaosfem. Private: see _core.pyi.";
  // A class is bound before the functions that take it, so that their signatures show its Python name.
  bind_runtime(module);
  bind_memory(module);
  bind_indices(module);
  bind_coefficients(module);
  bind_mesh(module);
  bind_linalg(module);
  bind_galerkin(module);
  bind_flux(module);
  bind_tracking(module);
  bind_sampling(module);
}
