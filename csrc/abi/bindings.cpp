// The one Python extension. It opens kernel libraries, and calls their entries on tensors. The hot
// functions use Python's fast calling convention: at batch 1 a call costs as much as a kernel.
#include <dlfcn.h>
#if defined(__linux__)
#include <sys/auxv.h>
#endif

#include <algorithm>
#include <cstdlib>
#include <string>
#include <utility>

#include "abi/sequence.h"
#include "abi/signature.h"
#include "abi/versions.h"

namespace tsfast::abi {
namespace {

template <class T>
const T& held_by(PyObject* capsule) {
  return *static_cast<const T*>(PyCapsule_GetPointer(capsule, nullptr));
}

// Runs `body`, and turns what it throws into Python's exceptions.
template <class Body>
PyObject* guarded(Body body) {
  const auto raise = [](PyObject* type, const std::exception& error) {
    PyErr_SetString(type, error.what());
  };
  try {
    return body().release().ptr();
  } catch (py::error_already_set& error) {
    error.restore();
  } catch (const py::builtin_exception& error) {
    error.set_error();
  } catch (const std::bad_alloc& error) {
    raise(PyExc_MemoryError, error);
  } catch (const std::out_of_range& error) {
    raise(PyExc_IndexError, error);
  } catch (const std::invalid_argument& error) {
    raise(PyExc_ValueError, error);
  } catch (const std::length_error& error) {
    raise(PyExc_ValueError, error);
  } catch (const std::exception& error) {
    raise(PyExc_RuntimeError, error);
  }
  return nullptr;
}

PyObject* call_kernel(PyObject* capsule, PyObject* const* values, Py_ssize_t count) {
  return guarded([&] {
    Call(held_by<Kernel>(capsule), values, count).run_without_gil();
    return py::none();
  });
}

// A call whose sizes, strides and options are fixed. It takes only the memory to run on.
struct BoundCall {
  Call call;
  std::vector<Index> offsets;
};

PyObject* call_bound(PyObject* capsule, PyObject* const* bases, Py_ssize_t count) {
  return guarded([&] {
    const BoundCall& bound = held_by<BoundCall>(capsule);
    if (std::size_t(count) != bound.offsets.size()) throw py::type_error("wrong number of tensors");
    Call(bound.call, bases, bound.offsets).run_without_gil();
    return py::none();
  });
}

PyObject* signature_of(PyObject* capsule, PyObject* const* values, Py_ssize_t count) {
  return guarded([&]() -> py::object {
    Signature signature(held_by<TensorReader>(capsule));
    for (Py_ssize_t i = 0; i < count; ++i) {
      if (!signature.add(values[i])) return py::none();
    }
    return signature.result();
  });
}

// is_plain(value, shape, like): whether both tensors are float32 on the CPU, and the first has that
// shape, in which a string stands for any size. shape and like may be None. False means "not
// known".
PyObject* is_plain(PyObject* capsule, PyObject* const* values, Py_ssize_t count) {
  TensorInfo info;
  const auto read = [&](PyObject* tensor) {
    return held_by<TensorReader>(capsule).read_quickly(tensor, info) && info.is_float32() &&
           info.is_cpu();
  };
  if (count != 3 || (values[2] != Py_None && !read(values[2])) || !read(values[0])) Py_RETURN_FALSE;
  PyObject* shape = values[1];
  if (shape == Py_None) Py_RETURN_TRUE;
  if (!PyList_Check(shape) && !PyTuple_Check(shape)) Py_RETURN_FALSE;
  if (PySequence_Fast_GET_SIZE(shape) != info.rank) Py_RETURN_FALSE;
  for (int axis = 0, overflow; axis < info.rank; ++axis) {
    PyObject* size = PySequence_Fast_GET_ITEM(shape, axis);
    if (PyUnicode_Check(size)) continue;
    if (!PyLong_Check(size) || PyLong_AsLongLongAndOverflow(size, &overflow) != info.size[axis]) {
      Py_RETURN_FALSE;
    }
  }
  Py_RETURN_TRUE;
}

PyObject* get_variable(PyObject*, PyObject* const* values, Py_ssize_t count) {
  if (count != 1) return PyErr_Format(PyExc_TypeError, "getenv takes one name");
  const char* name = PyUnicode_AsUTF8(values[0]);
  return name ? Py_BuildValue("z", std::getenv(name)) : nullptr;
}

PyMethodDef fast(const char* name, PyObject* (*body)(PyObject*, PyObject* const*, Py_ssize_t)) {
  return {name, reinterpret_cast<PyCFunction>(reinterpret_cast<void*>(body)), METH_FASTCALL};
}

// A capsule without a destructor is never freed, like the libraries themselves.
py::object function(PyMethodDef* definition, const py::capsule& state) {
  PyObject* result = PyCFunction_New(definition, state.ptr());
  if (!result) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(result);
}

const Entry* entries_of(const std::string& path) {
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  void* symbol = library ? dlsym(library, "tsfast_entries") : nullptr;
  if (!symbol) throw py::import_error(dlerror());
  return reinterpret_cast<const Entry* (*)()>(symbol)();
}

py::dict open_library(const std::string& path) {
  const Entry* first = entries_of(path);
  const auto* reader = new TensorReader;
  py::dict functions;
  for (const Entry* entry = first; entry; entry = entry->next) {
    auto* kernel = new Kernel{*reader, *entry, fast(entry->name, call_kernel)};
    functions[entry->name] = function(&kernel->definition, py::capsule(kernel));
  }
  return functions;
}

const Kernel& kernel_of(const py::handle& function) {
  const auto wanted = fast("", call_kernel).ml_meth;
  if (!PyCFunction_Check(function.ptr()) || PyCFunction_GetFunction(function.ptr()) != wanted) {
    throw py::type_error("not a kernel");
  }
  return held_by<Kernel>(PyCFunction_GetSelf(function.ptr()));
}

py::object bind(const py::handle& kernel, const py::tuple& values, const py::list& offsets) {
  static PyMethodDef definition = fast("bound_kernel", call_bound);
  Call call(kernel_of(kernel), PySequence_Fast_ITEMS(values.ptr()), values.size());
  if (call.reads_copies()) throw py::type_error("a replay would read a stale copy");
  if (call.tensor_count() != offsets.size()) throw py::type_error("wrong number of offsets");
  auto* bound = new BoundCall{std::move(call), {}};
  const py::capsule owner(bound, [](void* held) { delete static_cast<BoundCall*>(held); });
  for (py::handle offset : offsets) bound->offsets.push_back(offset.cast<Index>());
  return function(&definition, owner);
}

py::list dense_parameters(const py::handle& function) {
  const Entry& entry = kernel_of(function).entry;
  py::list dense;
  for (int i = 0; i < entry.param_count; ++i)
    dense.append(entry.params[i].layout != Layout::Strided);
  return dense;
}

py::list half_parameters(const py::handle& function) {
  const Entry& entry = kernel_of(function).entry;
  py::list flags;
  for (int i = 0; i < entry.param_count; ++i)
    flags.append(takes(entry.params[i].element, Element::BFloat16));
  return flags;
}

// `is_plain` and `signature_of`, or None for the latter. They import torch; the module does not.
py::tuple tensor_tests() {
  static PyMethodDef check = fast("is_plain", is_plain);
  static PyMethodDef describe = fast("signature_of", signature_of);
  const auto* reader = new TensorReader;
  return py::make_tuple(function(&check, py::capsule(reader)),
                        reader->is_quick() ? function(&describe, py::capsule(reader)) : py::none());
}

// A hash at the speed of memory. Each step can be undone, so a change of one word always shows.
std::uint64_t checksum(std::uintptr_t address, std::size_t bytes) {
  constexpr int kLanes = 8;
  const auto mixed = [](std::uint64_t state, std::uint64_t word) {
    state = (state ^ word) * 0x9e3779b97f4a7c15;
    return state ^ state >> 29;
  };
  std::uint64_t lanes[kLanes] = {}, words[kLanes], total = bytes;
  const auto* data = reinterpret_cast<const char*>(address);
  for (; bytes >= sizeof words; bytes -= sizeof words) {
#pragma GCC unroll 8
    for (std::uint64_t& lane : lanes) {
      std::uint64_t word;
      std::memcpy(&word, std::exchange(data, data + sizeof word), sizeof word);
      lane = mixed(lane, word);
    }
  }
  std::fill_n(words, kLanes, 0);
  std::copy_n(data, bytes, reinterpret_cast<char*>(words));
  for (int i = 0; i < kLanes; ++i) total = mixed(total, mixed(lanes[i], words[i]));
  return total;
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

bool has_bfloat16_dots() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx512bf16");
#elif defined(HWCAP2_BF16)
  return getauxval(AT_HWCAP2) & HWCAP2_BF16;
#else
  return false;
#endif
}

bool is_amd() {
#if defined(__x86_64__)
  return __builtin_cpu_is("amd");
#else
  return false;
#endif
}

}  // namespace
}  // namespace tsfast::abi

PYBIND11_MODULE(_native, module) {
  using namespace tsfast::abi;
  using tsfast::Index;
  module.def("open_library", open_library, "The kernels of a library, by name.");
  module.def("check_library", [](const std::string& path) { entries_of(path); });
  module.def("instruction_sets", instruction_sets, "What this CPU runs, best first.");
  module.def("has_bfloat16_dots", has_bfloat16_dots, "Whether this CPU multiplies bfloat16.");
  module.def("is_amd", is_amd, "Whether AMD made this CPU.");
  module.def("share_runtime_of", share_runtime_of, "Runs kernels on a library's OpenMP threads.");
  module.def("count_threads", count_threads, "How many threads come when so many are asked for.");
  module.def("dense_parameters", dense_parameters, "Which of a kernel's tensors must be dense.");
  module.def("half_parameters", half_parameters, "Which of them may be in half precision.");
  py::class_<Sequence>(module, "Sequence", py::module_local())
      .def(py::init([](const std::string& library, const py::dict& table,
                       const std::vector<std::pair<std::uintptr_t, Index>>& constants) {
        return std::make_unique<Sequence>(entries_of(library), table, constants);
      }))
      .def("shapes", &Sequence::shapes)
      .def("replay", &Sequence::replay);
  py::class_<Shapes>(module, "Shapes", py::module_local())
      .def_readonly("outputs", &Shapes::outputs);
  py::class_<Versions>(module, "Versions", py::module_local())
      .def(py::init<const py::list&, const py::list&, const py::list&>())
      .def("are_unchanged", &Versions::are_unchanged);
  module.def("checksum", checksum, "A hash of so many bytes at an address.");
  module.def("tensor_tests", tensor_tests);
  module.def("bind", bind, "A kernel's call, as a function of the memory to run on.");
  static PyMethodDef lookup = fast("getenv", get_variable);
  module.attr("getenv") = function(&lookup, py::capsule(&lookup));
}
