// What a frozen model runs in place of torch's own operators, so that a request never leaves C++.
// These have no backward. tsfast/serving/ prepares their views.
#include <cmath>
#include <stdexcept>

#include "ops/formula_functions.h"
#include "simd/parallel.h"
#include "simd/tile.h"

namespace tsfast {
namespace {

// Calls body(i, j, k) for the first three axes of y, which has four.
template <class T, class Body>
void for_rows(const View<T, 4>& y, Index cost, Body body) {
  const Index inner = y.size[1] * y.size[2];
  Team(y.size[0] * inner, 4 + cost).run([&](const Share& share) {
    Index i = share.begin / inner, j = share.begin % inner / y.size[2], k = share.begin % y.size[2];
    for (Index row = share.begin; row < share.end; ++row) {
      body(i, j, k);
      if (++k < y.size[2]) continue;
      k = 0;
      if (++j < y.size[1]) continue;
      j = 0;
      ++i;
    }
  });
}

template <class T, int Rank>
Index offset(const View<T, Rank>& x, Index i, Index j, Index k, Index n = 0) {
  return i * x.stride[0] + j * x.stride[1] + k * x.stride[2] + n * x.stride[3];
}

Index apply(Index operation, Index a, Index b) {
  const std::uint64_t left = a, right = b;  // these wrap around, as torch's do
  switch (operation) {
    case "identity"_op:
      return a;
    case "add"_op:
      return left + right;
    case "sub"_op:
      return left - right;
    case "mul"_op:
      return left * right;
    case "less"_op:
      return a < b;
    case "less_equal"_op:
      return a <= b;
    case "equal"_op:
      return a == b;
    case "not_equal"_op:
      return a != b;
    case "maximum"_op:
      return std::max(a, b);
    case "minimum"_op:
      return std::min(a, b);
    case "keep"_op:
      return b ? a : 0;
  }
  const bool divides = operation == "floor_divide"_op;
  if (!divides && operation != "remainder"_op) throw std::invalid_argument("an unknown operation");
  if (b == 0) throw std::runtime_error("integer division by zero");
  if (b == -1) return divides ? 0 - left : 0;
  const bool below = a % b != 0 && (a < 0) != (b < 0);
  return divides ? a / b - below : a % b + below * b;
}

// The formula of ops/formula.cpp, in int64. Its tensors all have the shape of y.
void serve_integers(std::vector<AnyIn<4>> inputs, Steps code, AnyOut<4> y) {
  const auto* steps = reinterpret_cast<const Step*>(code.data);
  const Index count = inputs.size(), total = count + code.size[0];
  for_rows(y, 4 * total * y.size[3], [&](Index i, Index j, Index k) {
    Scratch<Index> values(total);
    for (Index n = 0; n < y.size[3]; ++n) {
      for (Index v = 0; v < count; ++v) {
        inputs[v].visit([&](auto* x) { values[v] = x[offset(inputs[v], i, j, k, n)]; });
      }
      for (Index v = count; v < total; ++v) {
        const auto [operation, a, b] = steps[v - count];
        values[v] = operation == "number"_op ? a : apply(operation, values[a], values[b]);
      }
      y.visit([&](auto* data) { data[offset(y, i, j, k, n)] = values[total - 1]; });
    }
  });
}

// y[i, j, k, n] = x[i, j, k, n, index[i, j, k, n]]. With `wraps`, -1 is the last.
void serve_gather(AnyIn<5> x, View<const Index, 4> index, bool wraps, AnyOut<4> y) {
  const Index length = y.size[3], choices = x.size[4];
  const auto chosen = [=](Index number) {
    number += wraps && number < 0 ? choices : 0;
    if (number < 0 || number >= choices) throw std::out_of_range("an index is out of range");
    return number * x.stride[4];
  };
  const bool by_rows = index.stride[3] == 0 && x.stride[3] == 1 && y.stride[3] == 1;
  y.visit([&](auto* data) {
    using T = std::remove_pointer_t<decltype(data)>;
    for_rows(y, by_rows ? length / kLanes : 2 * length, [&](Index i, Index j, Index k) {
      const T* from = x.as<T>() + offset(x, i, j, k);
      const Index* numbers = index.at(i, j, k);
      T* to = data + offset(y, i, j, k);
      if (by_rows) return void(std::copy_n(from + chosen(*numbers), length, to));
      for (Index n = 0; n < length; ++n) {
        to[n * y.stride[3]] = from[n * x.stride[3] + chosen(numbers[n * index.stride[3]])];
      }
    });
  });
}

// Ends a request for which the model's code would take another branch than the plan.
void serve_check(AnyIn<1> x, Index wanted) {
  x.visit([=](auto* value) {
    if (*value != wanted) throw std::runtime_error("a value differs from the plan's");
  });
}

// Along the middle axis of [outer, length, inner].
void serve_softmax(DenseIn<3> x, DenseOut<3> y) {
  const Index length = x.size[1];
  const In<3> from{x.data, x.size, x.stride};
  Team(Tile::count_in(x), 30 * length).run([&](const Share& share) {
    Scratch values(length);
    for (Index number = share.begin; number < share.end; ++number) {
      const Tile tile(x, number);
      tile.load(from, values);
      Vec top = values[0], total{};
      for (Index i = 1; i < length; ++i) top = at_least(values[i], top);
      for (Index i = 0; i < length; ++i) total += values[i] = exp(values[i] - top);
      for (Index i = 0; i < length; ++i) values[i] /= total;
      tile.store(values, {y.data, y.size, y.stride});
    }
  });
}

// The sum along the middle axis of [outer, length, inner], over a divisor. It adds in float64, so
// that the mean of equal values is that value.
void serve_sum(DenseIn<3> x, float divisor, DenseOut<2> y) {
  constexpr Index kColumns = 64;
  const Index length = x.size[1], inner = x.size[2], blocks = ceil_div(inner, kColumns);
  Team(x.size[0] * blocks, length * std::min(inner, kColumns) / 4).run([&](const Share& share) {
    for (Index piece = share.begin; piece < share.end; ++piece) {
      const Index item = piece / blocks, left = piece % blocks * kColumns;
      const float* from = x.data + item * length * inner + left;
      double totals[kColumns] = {};
      if (inner == 1) {
        constexpr Index kWays = 16;
        Index i = 0;
        for (; i + kWays <= length; i += kWays)
          for (Index way = 0; way < kWays; ++way) totals[way] += from[i + way];
        for (; i < length; ++i) totals[0] += from[i];
        for (Index way = 1; way < kWays; ++way) totals[0] += totals[way];
      }
      const Index columns = std::min(kColumns, inner - left);
      for (Index i = 0; inner > 1 && i < length; ++i)
        for (Index j = 0; j < columns; ++j) totals[j] += from[i * inner + j];
      for (Index j = 0; j < columns; ++j) y.data[item * inner + left + j] = totals[j] / divisor;
    }
  });
}

// The largest or the smallest along the middle axis of [outer, length, inner]. NaN wins.
void serve_extreme(DenseIn<3> x, bool largest, DenseOut<2> y) {
  const Index length = x.size[1], inner = x.size[2];
  const float sign = largest ? 1 : -1;
  const auto larger = [](auto a, auto b) { return a != a || a > b ? a : b; };
  Team(x.size[0], length * ceil_div(inner, kLanes)).run([&](const Share& share) {
    for (Index item = share.begin; item < share.end; ++item) {
      if (inner == 1) {
        float top = sign * *x.at(item);
        for (Index i = 1; i < length; ++i) top = larger(top, sign * x.at(item)[i]);
        y.data[item] = sign * top;
        continue;
      }
      for_vectors(inner, [&](Index j, auto lanes) {
        Vec top = sign * lanes.load(x.at(item, 0, j));
        for (Index i = 1; i < length; ++i) top = larger(top, sign * lanes.load(x.at(item, i, j)));
        lanes.store(y.at(item, j), sign * top);
      });
    }
  });
}

TSFAST_EXPORT(serve_integers);
TSFAST_EXPORT(serve_gather);
TSFAST_EXPORT(serve_check);
TSFAST_EXPORT(serve_softmax);
TSFAST_EXPORT(serve_sum);
TSFAST_EXPORT(serve_extreme);

}  // namespace
}  // namespace tsfast
