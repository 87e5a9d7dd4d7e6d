// Turns the memory guard and the reuse of buffers on for a call, and puts NumPy's arrays under the same guard.
#include "base/memory.h"

#include <cstdint>
#include <limits>

#include "arrays.h"

namespace chaosfem::bindings {
namespace {

// NumPy's PyDataMem_Handler, version 1, and the places of its functions in the table of the C API. They are part of
// NumPy's ABI (NEP 49), and stand here so that the build needs no NumPy.
struct Handler {
  char name[127];
  std::uint8_t version;
  void* context;
  void* (*malloc)(void* context, std::size_t bytes);
  void* (*calloc)(void* context, std::size_t count, std::size_t item_bytes);
  void* (*realloc)(void* context, void* data, std::size_t bytes);
  void (*free)(void* context, void* data, std::size_t bytes);
};
constexpr int set_handler_place = 304;
constexpr int default_handler_place = 306;
constexpr const char* capsule_name = "mem_handler";

const Handler* numpy = nullptr;
PyObject* (*set_handler)(PyObject*) = nullptr;

void* noted(void* data, std::size_t bytes) {
  note_allocated(data, bytes);
  return data;
}

void* guarded_malloc(void*, std::size_t bytes) {
  return make_room(bytes) ? noted(numpy->malloc(numpy->context, bytes), bytes) : nullptr;
}

void* guarded_calloc(void*, std::size_t count, std::size_t item_bytes) {
  const std::size_t bytes = count * item_bytes;
  return make_room(bytes) ? noted(numpy->calloc(numpy->context, count, item_bytes), bytes) : nullptr;
}

void* guarded_realloc(void*, void* data, std::size_t bytes) {
  if (!make_room(bytes)) return nullptr;
  note_freed(data, std::numeric_limits<std::size_t>::max());
  return noted(numpy->realloc(numpy->context, data, bytes), bytes);
}

void guarded_free(void*, void* data, std::size_t bytes) {
  note_freed(data, bytes);
  numpy->free(numpy->context, data, bytes);
}

Handler guarded{"chaosfem", 1, nullptr, guarded_malloc, guarded_calloc, guarded_realloc, guarded_free};

void find_numpy() {
  const py::capsule table = py::module_::import("numpy._core._multiarray_umath").attr("_ARRAY_API");
  void** const functions = table.get_pointer<void*>();
  set_handler = reinterpret_cast<decltype(set_handler)>(functions[set_handler_place]);
  PyObject* const default_handler = *static_cast<PyObject**>(functions[default_handler_place]);
  numpy = static_cast<const Handler*>(PyCapsule_GetPointer(default_handler, capsule_name));
  if (!numpy) throw py::error_already_set();
}

// Sets NumPy's allocator for the current Python context, and returns the previous one.
py::object use_allocator(const py::object& handler) {
  PyObject* const previous = set_handler(handler.ptr());
  if (!previous) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(previous);
}

}  // namespace

void bind_memory(py::module_& module) {
  find_numpy();
  module.attr("GUARDED_ALLOCATOR") = py::capsule(&guarded, capsule_name);
  module.def("use_allocator", use_allocator);

  module.def("begin_call", [](std::size_t resident, std::size_t address_space) {
    begin_guard({resident, address_space});
    begin_reuse();
  });
  module.def("end_call", [] {
    end_reuse();
    end_guard();
  });
  module.def("set_repeating", set_repeating);
  module.def("resident_bytes", resident_bytes);
}

}  // namespace chaosfem::bindings
