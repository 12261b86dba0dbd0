// The numbers of a plan, as functions of a request's sizes. See tsfast/serving/symbols.py.
#pragma once

#include <pybind11/stl.h>

#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "abi/abi.h"

namespace tsfast::abi {

namespace py = pybind11;

// The samples in one part of a batch, then the sizes of all the inputs, then quotients of those.
using Values = std::vector<Index>;

inline void require(bool condition, const char* otherwise) {
  if (!condition) throw std::invalid_argument(otherwise);
}

// An integer, or a sum of terms. A term is a coefficient, and the numbers of the values that it
// multiplies.
class Polynomial {
 public:
  explicit Polynomial(py::handle given) {
    if (!py::isinstance<py::list>(given)) {
      constant_ = given.cast<Index>();
      return;
    }
    terms_ = given.cast<std::vector<Values>>();
    for (const Values& term : terms_) require(!term.empty(), "a term is incomplete");
  }

  Index at(const Values& values) const {
    Index total = constant_;
    for (const Values& term : terms_) {
      Index part = term[0];
      for (std::size_t i = 1; i < term.size(); ++i) {
        require(std::size_t(term[i]) < values.size(), "a term names no size");
        require(!__builtin_mul_overflow(part, values[term[i]], &part), kOverflow);
      }
      require(!__builtin_add_overflow(total, part, &total), kOverflow);
    }
    return total;
  }

 private:
  static constexpr const char* kOverflow = "a tensor lies outside its memory";
  Index constant_ = 0;
  std::vector<Values> terms_;
};

// Which sizes a plan takes.
class Guards {
 public:
  explicit Guards(const py::dict& table) : example(table["example"].cast<Values>()) {
    for (auto [dividend, divisor] :
         table["quotients"].cast<std::vector<std::pair<py::object, Index>>>()) {
      require(divisor > 0, "a size is zero");
      quotients_.emplace_back(Polynomial(dividend), divisor);
    }
    for (auto [value, relation] :
         table["guards"].cast<std::vector<std::pair<py::object, std::string>>>()) {
      guards_.emplace_back(Polynomial(value), relation.at(0));
    }
  }

  // The values for these sizes of the inputs, if they pass.
  std::optional<Values> values(const Values& sizes) const {
    if (sizes.size() != example.size()) return {};
    Values values{0};
    for (Index size : sizes) {
      if (size < 1) return {};
      values.push_back(size);
    }
    for (const auto& [dividend, divisor] : quotients_)
      values.push_back(dividend.at(values) / divisor);
    for (const auto& [polynomial, relation] : guards_) {
      const Index value = polynomial.at(values);
      if (relation == '=' ? value != 0 : relation == '!' ? value == 0 : value < 0) return {};
    }
    return values;
  }

  const Values example;

 private:
  std::vector<std::pair<Polynomial, Index>> quotients_;
  std::vector<std::pair<Polynomial, char>> guards_;  // "==", "!=" or ">=", with zero
};

}  // namespace tsfast::abi
