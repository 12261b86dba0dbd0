// A plan's work on masks, indices and statistics, in int64 or float64 and without vectors.
// Tensors may be float32, float64, int32, int64 or bool, and are converted as torch converts them.
#include <cmath>
#include <numeric>
#include <stdexcept>

#include "ops/formula_functions.h"
#include "serving/rows.h"

namespace tsfast {

template <class T, int Rank>
struct Scalar : Any<T, Rank> {
  template <class Body>
  void visit(Body body) const {
    if (this->element == abi::Element::Int32) return body(this->template as<std::int32_t>());
    if (this->element == abi::Element::Float64) return body(this->template as<double>());
    Any<T, Rank>::visit(body);
  }

  bool is_real() const {
    return this->element == abi::Element::Float32 || this->element == abi::Element::Float64;
  }

  // Reads so many values along the last axis.
  template <class Number>
  void load(Index first, Index count, Number* to) const {
    const Index step = this->stride[Rank - 1];
    visit([&](auto* data) {
      for (Index n = 0; n < count; ++n) to[n] = data[first + n * step];
    });
  }

  template <class Number>
  void store(const Number* from, Index first, Index count) const {
    const Index step = this->stride[Rank - 1];
    visit([&](auto* data) {
      for (Index n = 0; n < count; ++n) data[first + n * step] = from[n];
    });
  }
};

template <class T, int Rank>
struct abi::Decode<Scalar<T, Rank>> {
  static constexpr Param param{Kind::Tensor, Rank, Element::Scalar, Layout::Strided,
                               !std::is_const_v<T>};
  static Scalar<T, Rank> from(const Arg& arg) { return {Decode<Any<T, Rank>>::from(arg)}; }
};

namespace {

using Input = Scalar<const void, 4>;
using Result = Scalar<void, 4>;

Index floor_quotient(Index a, Index b) {
  if (b == 0) throw std::runtime_error("integer division by zero");
  if (b == -1) return 0 - std::uint64_t(a);
  return a / b - (a % b != 0 && (a < 0) != (b < 0));
}

// Calls body(function of two numbers). Integers wrap around, as torch's do, and NaN wins.
template <class T, class Body>
void with_operation(Index operation, Body body) {
  using Wrapping = std::conditional_t<std::is_integral_v<T>, std::uint64_t, T>;
  switch (operation) {
    case "identity"_op:
      return body([](T a, T) { return a; });
    case "add"_op:
      return body([](Wrapping a, Wrapping b) { return a + b; });
    case "sub"_op:
      return body([](Wrapping a, Wrapping b) { return a - b; });
    case "mul"_op:
      return body([](Wrapping a, Wrapping b) { return a * b; });
    case "less"_op:
      return body([](T a, T b) { return a < b; });
    case "less_equal"_op:
      return body([](T a, T b) { return a <= b; });
    case "equal"_op:
      return body([](T a, T b) { return a == b; });
    case "not_equal"_op:
      return body([](T a, T b) { return a != b; });
    case "maximum"_op:
      return body([](T a, T b) { return a != a || a > b ? a : b; });
    case "minimum"_op:
      return body([](T a, T b) { return a != a || a < b ? a : b; });
    case "keep"_op:
      return body([](T a, T b) { return b != 0 ? a : -T(0); });
    case "abs"_op:
      return body([](T a, T) { return a <= 0 ? T(0 - Wrapping(a)) : a; });
  }
  if constexpr (std::is_integral_v<T>) {
    if (operation == "floor_divide"_op) return body(floor_quotient);
    if (operation == "remainder"_op) {
      return body([](T a, T b) { return a - Wrapping(floor_quotient(a, b)) * b; });
    }
  } else {
    switch (operation) {
      case "div"_op:
        return body([](T a, T b) { return a / b; });
      case "pow"_op:
        return body([](T a, T b) { return std::pow(a, b); });
      case "sqrt"_op:
        return body([](T a, T) { return std::sqrt(a); });
      case "floor"_op:
        return body([](T a, T) { return std::floor(a); });
      case "round"_op:
        return body([](T a, T) { return std::nearbyint(a); });
      case "exp"_op:
        return body([](T a, T) { return std::exp(a); });
      case "log"_op:
        return body([](T a, T) { return std::log(a); });
      case "sin"_op:
        return body([](T a, T) { return std::sin(a); });
      case "cos"_op:
        return body([](T a, T) { return std::cos(a); });
    }
  }
  throw std::invalid_argument("a formula has an unknown operation");
}

// The formula of ops/formula.cpp. Its tensors all have the shape of y, and a number is its 64 bits.
template <class T>
void evaluate(const std::vector<Input>& inputs, const Steps& code, const Result& y) {
  constexpr Index kBlock = 128;
  const auto* steps = reinterpret_cast<const Step*>(code.data);
  const Index count = inputs.size(), total = count + code.size[0];
  for_rows(y, total * y.size[3], [&](Index i, Index j, Index k) {
    Scratch<T> memory(total * kBlock);
    const auto value = [&](Index v) { return memory.data() + v * kBlock; };
    for (Index first = 0; first < y.size[3]; first += kBlock) {
      const Index length = std::min(kBlock, y.size[3] - first);
      const auto start = [&](const auto& x) { return offset(x, i, j, k) + first * x.stride[3]; };
      for (Index v = 0; v < count; ++v) inputs[v].load(start(inputs[v]), length, value(v));
      for (Index v = count; v < total; ++v) {
        const Step step = steps[v - count];
        T* to = value(v);
        if (step.operation == "number"_op) {
          for (Index n = 0; n < length; ++n) std::memcpy(to + n, &step.a, sizeof(T));
          continue;
        }
        with_operation<T>(step.operation, [&, a = value(step.a), b = value(step.b)](auto function) {
          for (Index n = 0; n < length; ++n) to[n] = function(a[n], b[n]);
        });
      }
      y.store(value(total - 1), start(y), length);
    }
  });
}

void serve_integers(std::vector<Input> inputs, Steps code, Result y) {
  evaluate<Index>(inputs, code, y);
}

void serve_doubles(std::vector<Input> inputs, Steps code, Result y) {
  evaluate<double>(inputs, code, y);
}

// Calls body(row, i, j, k) with a copy of each row of x, in float64 or else in int64.
template <class Body>
void for_copied_rows(const Input& x, bool in_doubles, Body body) {
  const auto run = [&](auto zero) {
    for_rows(x, 4 * x.size[3], [&](Index i, Index j, Index k) {
      Scratch<decltype(zero)> row(x.size[3]);
      x.load(offset(x, i, j, k), x.size[3], row.data());
      body(row.data(), i, j, k);
    });
  };
  in_doubles ? run(0.0) : run(Index(0));
}

// A running sum, product or extreme along the last axis. A shorter y takes the last values.
void serve_scan(Input x, Index operation, Result y) {
  const Index length = x.size[3], kept = y.size[3];
  for_copied_rows(x, y.is_real(), [&](auto* row, Index i, Index j, Index k) {
    with_operation<std::remove_pointer_t<decltype(row)>>(operation, [&](auto function) {
      for (Index n = 1; n < length; ++n) row[n] = function(row[n - 1], row[n]);
    });
    y.store(row + length - kept, offset(y, i, j, k), kept);
  });
}

// The first places of a stable sort along the last axis. NaN is the largest, unless it goes first.
void serve_sort(Input x, bool descending, bool nan_first, Result places) {
  const Index length = x.size[3], kept = places.size[3];
  for_copied_rows(x, x.is_real(), [&](auto* row, Index i, Index j, Index k) {
    Scratch<Index> memory(length);
    Index* order = memory.data();
    std::iota(order, order + length, 0);
    std::partial_sort(order, order + kept, order + length, [&](Index m, Index n) {
      const auto a = row[m], b = row[n];
      if ((a != a) != (b != b)) return (a != a) == (descending || nan_first);
      return a == b || a != a ? m < n : (a > b) == descending;
    });
    places.store(order, offset(places, i, j, k), kept);
  });
}

// y[n] = start + n · step
void serve_count(Index start, Index step, View<Index, 1> y) {
  for (Index n = 0; n < y.size[0]; ++n) *y.at(n) = start + n * step;
}

// Ends a request for which the model's code would take another branch than the plan.
void serve_check(Input x, Index wanted, bool everywhere) {
  std::atomic<Index> matches = 0;
  for_copied_rows(x, false, [&](auto* row, Index, Index, Index) {
    matches += std::count(row, row + x.size[3], wanted);
  });
  if (matches < (everywhere ? x.numel() : 1)) {
    throw std::runtime_error("a value differs from the plan's");
  }
}

TSFAST_EXPORT(serve_integers);
TSFAST_EXPORT(serve_doubles);
TSFAST_EXPORT(serve_scan);
TSFAST_EXPORT(serve_sort);
TSFAST_EXPORT(serve_count);
TSFAST_EXPORT(serve_check);

}  // namespace
}  // namespace tsfast
