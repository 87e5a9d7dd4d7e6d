// Converts between NumPy arrays and the core's views and buffers. Arrays cross in C order, in the shapes that the
// core's headers give.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "base/buffer.h"

namespace chaosfem::bindings {

namespace py = pybind11;

// An array that is only read. It is converted and copied if its type or order differs.
template <class T>
using Input = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Doubles = Input<double>;
using Integers = Input<Index>;
// An array that is written in place. Bind it with in_place().
using Output = py::array_t<double, py::array::c_style>;

// An argument without a name.
inline py::arg plain() { return py::arg(); }
// The argument for an Output. It must not be converted, since the result would then go to a copy.
inline py::arg in_place() { return py::arg().noconvert(); }

// The first axis gives the rows, and all others the columns.
template <class T, int Flags>
View<const T> view(const py::array_t<T, Flags>& array) {
  require(array.ndim() >= 1, "an array is needed, not a scalar");
  Size columns = 1;
  for (py::ssize_t axis = 1; axis < array.ndim(); ++axis) columns *= array.shape(axis);
  return {array.data(), array.shape(0), columns};
}

inline Block writable(Output& array) {
  const ConstBlock shape = view(array);
  return {array.mutable_data(), shape.rows, shape.columns};
}

// The data of an array that must have `size` entries.
template <class T>
const T* data_of(const Input<T>& array, Size size) {
  require(array.size() == size, "an array has the wrong size");
  return array.data();
}

// An array that takes over the buffer, without a copy.
template <class T>
py::array_t<T> to_array(Buffer<T>&& buffer, std::vector<Size> shape) {
  auto owner = std::make_unique<Buffer<T>>(std::move(buffer));
  const py::capsule capsule(owner.get(), [](void* pointer) { delete static_cast<Buffer<T>*>(pointer); });
  return py::array_t<T>(shape, owner.release()->data(), capsule);
}

template <class T>
py::array_t<T> to_array(Buffer<T>&& buffer) {
  const Size size = buffer.size();
  return to_array(std::move(buffer), {size});
}

template <class T>
py::array_t<T> to_array(Matrix<T>&& matrix) {
  return to_array(std::move(matrix.values), {matrix.rows, matrix.columns});
}

// Gives up the GIL for as long as it lives.
class WithoutGil {
 public:
  WithoutGil() : state_(PyEval_SaveThread()) {}
  WithoutGil(const WithoutGil&) = delete;
  WithoutGil& operator=(const WithoutGil&) = delete;
  ~WithoutGil();

 private:
  PyThreadState* state_;
};

// Runs `work` without the GIL. It may read arrays, but must not copy or free a Python object.
template <class Work>
auto released(Work work) {
  const WithoutGil without_gil;
  return work();
}

void bind_runtime(py::module_& module);
void bind_memory(py::module_& module);
void bind_indices(py::module_& module);
void bind_coefficients(py::module_& module);
void bind_mesh(py::module_& module);
void bind_linalg(py::module_& module);
void bind_galerkin(py::module_& module);
void bind_flux(py::module_& module);
void bind_tracking(py::module_& module);
void bind_sampling(py::module_& module);

}  // namespace chaosfem::bindings
