// The one Python extension. It opens kernel libraries and turns tensors into pointers, sizes and
// strides through their Python attributes, which is why it needs no libtorch.
#include <dlfcn.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstdlib>
#include <string>
#include <vector>

#include "abi/abi.h"

namespace py = pybind11;

namespace tsfast::abi {
namespace {

struct Torch {
  py::object float32, int64, get_num_threads;
  py::str dtype{"dtype"}, shape{"shape"}, stride{"stride"}, data_ptr{"data_ptr"};
};

py::object call_method(py::handle object, py::handle name) {
  PyObject* result = PyObject_CallMethodNoArgs(object.ptr(), name.ptr());
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

class Call {
 public:
  Call(const Torch& torch, const Entry& entry) : torch_(torch), entry_(entry) {}

  void run(const py::args& values) {
    if (static_cast<int>(values.size()) != entry_.param_count) fail("wrong number of arguments");
    std::vector<Arg> args(values.size());
    buffers_.reserve(values.size());
    for (std::size_t i = 0; i < args.size(); ++i) args[i] = convert(values[i], entry_.params[i]);
    const Buffer* next = buffers_.data();
    for (Arg& arg : args) {
      arg.buffers = next;
      next += arg.count;
    }
    const int threads = torch_.get_num_threads().cast<int>();
    py::gil_scoped_release unlocked;
    entry_.call(args.data(), threads);
  }

 private:
  [[noreturn]] void fail(const std::string& why) const {
    throw py::type_error(std::string(entry_.name) + ": " + why);
  }

  Arg convert(py::handle value, const Param& param) {
    Arg arg{};
    const std::size_t before = buffers_.size();
    if (param.kind == Kind::Integer) arg.integer = value.cast<Index>();
    if (param.kind == Kind::Real) arg.real = value.cast<double>();
    if (param.kind == Kind::Tensor) buffers_.push_back(describe(value, param));
    if (param.kind == Kind::TensorList && !value.is_none()) {
      for (py::handle item : value) buffers_.push_back(describe(item, param));
    }
    arg.count = buffers_.size() - before;
    return arg;
  }

  Buffer describe(py::handle tensor, const Param& param) {
    Buffer buffer{};
    if (tensor.is_none()) return buffer;
    if (!py::getattr(tensor, torch_.dtype).is(param.integral ? torch_.int64 : torch_.float32)) {
      fail("a tensor has the wrong dtype");
    }
    const py::tuple shape = py::getattr(tensor, torch_.shape);
    const py::tuple strides = call_method(tensor, torch_.stride);
    const int rank = shape.size(), merged = rank - param.rank;
    if (merged != 0 && param.layout != Layout::Merged) fail("a tensor has the wrong rank");
    std::fill_n(buffer.size, kMaxRank, 1);
    Index count = 1;
    bool dense = true;
    for (int axis = rank - 1; axis >= 0; --axis) {
      const Index size = PyLong_AsLongLong(PyTuple_GET_ITEM(shape.ptr(), axis));
      const Index given = PyLong_AsLongLong(PyTuple_GET_ITEM(strides.ptr(), axis));
      const Index stride = size == 1 ? count : given;  // torch leaves such a stride arbitrary
      buffer.size[std::max(0, axis - merged)] *= size;
      if (axis >= merged) buffer.stride[axis - merged] = stride;
      dense &= stride == count;
      count *= size;
    }
    if (count == 0) return buffer;
    if (param.layout != Layout::Strided && !dense) {
      if (param.writable) fail("an output is not contiguous");
      copies_.push_back(tensor.attr("contiguous")());
      return describe(copies_.back(), param);
    }
    buffer.data = PyLong_AsVoidPtr(call_method(tensor, torch_.data_ptr).ptr());
    return buffer;
  }

  const Torch& torch_;
  const Entry& entry_;
  std::vector<Buffer> buffers_;
  std::vector<py::object> copies_;
};

py::dict open_library(const std::string& path) {
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  void* symbol = library ? dlsym(library, "tsfast_entries") : nullptr;
  if (!symbol) throw py::import_error(dlerror());
  const py::module_ module = py::module_::import("torch");
  // Never freed, like the library itself.
  const Torch* torch =
      new Torch{module.attr("float32"), module.attr("int64"), module.attr("get_num_threads")};
  py::dict functions;
  for (auto* entry = reinterpret_cast<const Entry* (*)()>(symbol)(); entry; entry = entry->next) {
    functions[entry->name] = py::cpp_function(
        [torch, entry](const py::args& values) { Call(*torch, *entry).run(values); });
  }
  return functions;
}

py::list instruction_sets() {
  py::list names;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    names.append("avx512");
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) names.append("avx2");
#endif
  names.append("baseline");
  return names;
}

}  // namespace
}  // namespace tsfast::abi

PYBIND11_MODULE(_native, module) {
  module.def("open_library", tsfast::abi::open_library, "The kernels of a library, by name.");
  module.def("instruction_sets", tsfast::abi::instruction_sets, "What this CPU runs, best first.");
  module.def("getenv", [](const char* name) -> const char* { return std::getenv(name); });
}
