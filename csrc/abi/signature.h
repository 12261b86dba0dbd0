// Describes a call's arguments as bytes, under which its plan is kept. tsfast/backends/signature.py
// says what goes in, and does the same in Python where these bindings cannot.
#pragma once

#include <cstring>
#include <vector>

#include "abi/tensors.h"

namespace tsfast::abi {

class Signature {
 public:
  explicit Signature(const TensorReader& reader) : reader_(reader) {}

  // False if the value is of a kind that no plan takes.
  bool add(PyObject* value) {
    if (value == Py_None) return put('n');
    if (PyBool_Check(value)) return put(value == Py_True ? 't' : 'f');
    if (PyFloat_CheckExact(value)) return put('r') && put(PyFloat_AS_DOUBLE(value));
    if (PyLong_CheckExact(value)) {
      int overflow;
      return put('i') && put(PyLong_AsLongLongAndOverflow(value, &overflow)) && !overflow;
    }
    if (PyUnicode_CheckExact(value)) return add_text(value);
    if (PyTuple_CheckExact(value) || PyList_CheckExact(value)) return add_sequence(value);
    if (PyDict_CheckExact(value)) return add_dictionary(value);
    return add_tensor(value);
  }

  py::tuple result() const { return py::make_tuple(py::bytes(bytes_.data(), size_), tensors_); }

 private:
  // Unlike a string's append, this is inlined.
  __attribute__((always_inline)) bool append(const void* data, std::size_t count) {
    if (size_ + count > bytes_.size()) bytes_.resize(2 * (size_ + count));
    std::memcpy(bytes_.data() + size_, data, count);
    size_ += count;
    return true;
  }

  template <class T>
  bool put(const T& value) {
    return append(&value, sizeof(T));
  }

  bool add_text(PyObject* value) {
    Py_ssize_t size;
    const char* text = PyUnicode_AsUTF8AndSize(value, &size);
    if (!text) throw py::error_already_set();
    put('s'), put(size);
    return append(text, size);
  }

  bool add_sequence(PyObject* value) {
    put(PyList_CheckExact(value) ? '[' : '(');
    for (Py_ssize_t i = 0; i < PySequence_Fast_GET_SIZE(value); ++i) {
      if (!add(PySequence_Fast_GET_ITEM(value, i))) return false;
    }
    return put(')');
  }

  bool add_dictionary(PyObject* value) {
    PyObject *key, *item;
    put('{');
    for (Py_ssize_t position = 0; PyDict_Next(value, &position, &key, &item);) {
      if (!PyUnicode_CheckExact(key) || !add_text(key) || !add(item)) return false;
    }
    return put('}');
  }

  static bool is_true(PyObject* answer) {
    if (!answer) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(answer).ptr() == Py_True;
  }

  bool add_tensor(PyObject* value) {
    static PyObject* const requires_grad = PyUnicode_InternFromString("requires_grad");
    static PyObject* const is_neg = PyUnicode_InternFromString("is_neg");
    static PyObject* const is_conj = PyUnicode_InternFromString("is_conj");
    TensorInfo info;
    if (!reader_.read_quickly(value, info) || !(info.is_cpu() || info.is_gpu())) return false;
    const auto address = reinterpret_cast<std::uintptr_t>(info.data + info.byte_offset);
    Index count = 1;
    put('T'), put(info.rank);
    for (int axis = 0; axis < info.rank; ++axis) {
      put(info.size[axis]), put(info.stride[axis]);
      count *= info.size[axis];
    }
    if (count && !info.data) return false;
    if (is_true(PyObject_CallMethodNoArgs(value, is_neg))) return false;
    if (info.is_complex() && is_true(PyObject_CallMethodNoArgs(value, is_conj))) return false;
    put(info.device_type), put(info.device_number), put(info.kind), put(info.bits);
    put(std::uint8_t(address % 16)), put(is_true(PyObject_GetAttr(value, requires_grad)));
    tensors_.append(value);
    return true;
  }

  const TensorReader& reader_;
  std::vector<char> bytes_ = std::vector<char>(512);
  std::size_t size_ = 0;
  py::list tensors_;
};

}  // namespace tsfast::abi
