// Reads a torch tensor's pointer, sizes and strides without libtorch: in one call through DLPack's
// C exchange API where torch offers it, and otherwise from its Python attributes.
#pragma once

#include <pybind11/pybind11.h>

#include <optional>
#include <vector>

#include "abi/abi.h"

namespace tsfast::abi {

namespace py = pybind11;

// The layout of DLPack's DLTensor, which is fixed within its major version 1.
struct TensorInfo {
  char* data;
  std::int32_t device_type, device_number, rank;
  std::uint8_t kind, bits;
  std::uint16_t lanes;
  const Index *size, *stride;
  std::uint64_t byte_offset;

  static constexpr std::uint8_t kInteger = 0, kFloat = 2, kBFloat = 4, kComplex = 5, kBool = 6;
  bool is_float32() const { return kind == kFloat && bits == 32; }
  bool is_int64() const { return kind == kInteger && bits == 64; }
  std::optional<Element> element() const {
    if (is_float32()) return Element::Float32;
    if (is_int64()) return Element::Int64;
    if (bits == 32 && kind == kInteger) return Element::Int32;
    if (bits == 64 && kind == kFloat) return Element::Float64;
    if (bits == 16 && kind == kBFloat) return Element::BFloat16;
    if (bits == 16 && kind == kFloat) return Element::Float16;
    if (bits == 8 && kind == kInteger) return Element::Int8;
    if (bits == 8 && kind == kBool) return Element::Bool;
    return {};
  }
  bool is_complex() const { return kind == kComplex; }
  bool is_cpu() const { return device_type == 1; }
  bool is_gpu() const { return device_type == 2 || device_type == 10; }  // CUDA or ROCm
};

class TensorReader {
 public:
  TensorReader() : torch_(py::module_::import("torch")), tensor_(torch_.attr("Tensor")) {
    const py::object capsule = py::getattr(tensor_, "__dlpack_c_exchange_api__", py::none());
    constexpr const char* kName = "dlpack_exchange_api";
    if (!PyCapsule_IsValid(capsule.ptr(), kName)) return;
    const auto* api = static_cast<const Exchange*>(PyCapsule_GetPointer(capsule.ptr(), kName));
    if (api->major == 1) describe_ = api->describe;
  }

  // False for anything but an ordinary tensor or parameter with memory, and on an older torch.
  bool read_quickly(PyObject* value, TensorInfo& info) const {
    const auto* type = reinterpret_cast<PyObject*>(Py_TYPE(value));
    if (!describe_ || (type != tensor_.ptr() && type != parameter_.ptr())) return false;
    if (describe_(value, &info) == 0) return true;
    PyErr_Clear();
    return false;
  }

  // The sizes and strides last as long as the tensor and `memory` stay unchanged.
  TensorInfo read(py::handle tensor, std::vector<Index>& memory) const {
    TensorInfo info{};
    if (read_quickly(tensor.ptr(), info)) return info;
    memory.clear();
    for (const py::object& values : {py::getattr(tensor, "shape"), tensor.attr("stride")()}) {
      for (py::handle value : values) memory.push_back(value.cast<Index>());
    }
    info = {reinterpret_cast<char*>(tensor.attr("data_ptr")().cast<std::uintptr_t>())};
    info.rank = memory.size() / 2;
    info.size = memory.data();
    info.stride = info.size + info.rank;
    const py::object dtype = tensor.attr("dtype");
    info.kind = TensorInfo::kComplex;  // stands for any that no kernel takes
    info.bits = 8 * dtype.attr("itemsize").cast<int>();
    const auto note = [&](const char* name, std::uint8_t kind, std::uint8_t bits) {
      if (!dtype.is(py::getattr(torch_, name))) return false;
      info.kind = kind;
      info.bits = bits;
      return true;
    };
    note("float32", TensorInfo::kFloat, 32) || note("int64", TensorInfo::kInteger, 64) ||
        note("int8", TensorInfo::kInteger, 8) || note("bool", TensorInfo::kBool, 8) ||
        note("bfloat16", TensorInfo::kBFloat, 16) || note("float16", TensorInfo::kFloat, 16);
    return info;
  }

  char* address(py::handle tensor) const {
    TensorInfo info;
    if (read_quickly(tensor.ptr(), info)) return info.data + info.byte_offset;
    return reinterpret_cast<char*>(tensor.attr("data_ptr")().cast<std::uintptr_t>());
  }

  bool is_quick() const { return describe_; }
  int threads() const {  // unlike pybind11's call, this makes no tuple of arguments
    const auto count =
        py::reinterpret_steal<py::object>(PyObject_CallNoArgs(get_num_threads_.ptr()));
    if (!count) throw py::error_already_set();
    return PyLong_AsLong(count.ptr());
  }

 private:
  struct Exchange {
    std::uint32_t major, minor;
    const void *older, *allocate, *from_python, *to_python;
    int (*describe)(void* tensor, TensorInfo* info);
  };

  const py::object torch_, tensor_, parameter_ = torch_.attr("nn").attr("Parameter");
  const py::object get_num_threads_ = torch_.attr("get_num_threads");
  int (*describe_)(void*, TensorInfo*) = nullptr;
};

}  // namespace tsfast::abi
