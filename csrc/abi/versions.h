// Tells in a fraction of a microsecond that no dict, function or closure of a guard has changed.
#pragma once

#include <pybind11/pybind11.h>

#include <cstdint>
#include <vector>

namespace tsfast::abi {

// Python up to 3.13 stamps a dict at each change. On a later one `are_unchanged` is always false.
class Versions {
 public:
  Versions(const pybind11::list& dicts, const pybind11::list& functions,
           const pybind11::list& cells) {
    for (pybind11::handle x : cells) {
      if (!PyCell_Check(x.ptr())) throw pybind11::type_error("not a cell");
      cells_.push_back({kept(x.ptr()), kept(PyCell_GET(x.ptr()))});
    }
    for (pybind11::handle x : dicts) dicts_.push_back({x.cast<pybind11::dict>(), stamp(x.ptr())});
    for (pybind11::handle x : functions) {
      if (!PyFunction_Check(x.ptr())) throw pybind11::type_error("not a function");
      PyObject* f = x.ptr();
      functions_.push_back({kept(f), kept(PyFunction_GET_CODE(f)), kept(PyFunction_GET_DEFAULTS(f)),
                            kept(PyFunction_GET_KW_DEFAULTS(f))});
    }
  }

  bool are_unchanged() const {
    for (const auto& [dict, version] : dicts_) {
      if (!version || stamp(dict.ptr()) != version) return false;
    }
    for (const auto& [cell, content] : cells_) {
      if (PyCell_GET(cell.ptr()) != content.ptr()) return false;
    }
    for (const auto& [function, code, defaults, keyword_defaults] : functions_) {
      PyObject* f = function.ptr();
      if (PyFunction_GET_CODE(f) != code.ptr() || PyFunction_GET_DEFAULTS(f) != defaults.ptr() ||
          PyFunction_GET_KW_DEFAULTS(f) != keyword_defaults.ptr()) {
        return false;
      }
    }
    return true;
  }

 private:
  static pybind11::object kept(PyObject* x) {
    return pybind11::reinterpret_borrow<pybind11::object>(x);
  }

  static std::uint64_t stamp([[maybe_unused]] PyObject* dict) {
#if PY_VERSION_HEX < 0x030E0000 && !defined(Py_GIL_DISABLED)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    return reinterpret_cast<PyDictObject*>(dict)->ma_version_tag;
#pragma GCC diagnostic pop
#else
    return 0;
#endif
  }

  struct Function {
    pybind11::object function, code, defaults, keyword_defaults;
  };
  std::vector<std::pair<pybind11::dict, std::uint64_t>> dicts_;
  std::vector<Function> functions_;
  std::vector<std::pair<pybind11::object, pybind11::object>> cells_;
};

}  // namespace tsfast::abi
