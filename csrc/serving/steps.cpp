// What a frozen model runs in place of torch's own operators, so that a request never leaves C++.
// These have no backward. tsfast/serving/lower.py prepares their views.
#include <cmath>
#include <stdexcept>

#include "ops/activation.h"
#include "simd/gemm.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

void activate_rows(Activation activation, Rows<float> rows, Index count, Index width) {
  with_activation(activation, [&](auto kind) {
    for (Index row = 0; row < count; ++row) {
      for_vectors(width, [&](Index i, auto lanes) {
        lanes.store(rows[row] + i, activated<kind()>(lanes.load(rows[row] + i)).value);
      });
    }
  });
}

// y = activation(a · b + addend) for each item. b is [items, panels, depth, width]: its columns are
// cut into panels. The last axes of b, addend and y are contiguous.
void serve_matmul(In<3> a, In<4> b, In<3> addend, Activation activation, Out<3> y) {
  constexpr Index kRows = 96;
  const Index rows = y.size[1], depth = a.size[2], width = b.size[3], panels = b.size[1];
  const Index blocks = ceil_div(rows, kRows);
  const Index cost = std::min(rows, kRows) * depth * ceil_div(width, kLanes) / 2;
  Team(y.size[0] * blocks * panels, cost).run([&](const Share& share) {
    for (Index piece = share.begin; piece < share.end; ++piece) {
      const Index item = piece / (blocks * panels), panel = piece % panels;
      const Index top = piece / panels % blocks * kRows, left = panel * width;
      const Extents extents{std::min(kRows, rows - top), std::min(width, y.size[2] - left), depth};
      const Rows<float> to{y.at(item, top, left), y.stride[1]};
      for (Index row = 0; addend && row < extents.rows; ++row) {
        const float* from = addend.at(item, top + row, left);
        for_vectors(extents.columns,
                    [&](Index i, auto lanes) { lanes.store(to[row] + i, lanes.load(from + i)); });
      }
      gemm(extents, {a.at(item, top), a.stride[1], a.stride[2]}, {b.at(item, panel), b.stride[2]},
           to, add_if(bool(addend)));
      if (activation != Activation::Identity)
        activate_rows(activation, to, extents.rows, extents.columns);
    }
  });
}

// lower.py names each by the same character. For integers, division rounds down.
enum class Operation {
  Copy = '=',
  Add = '+',
  Subtract = '-',
  Multiply = '*',
  Divide = '/',
  Remainder = '%',
  Root = 'r',
  Magnitude = '|',
};

// Calls body(i, j, k) for the first three axes of y, which has four.
template <class T, class Body>
void for_rows(const View<T, 4>& y, Body body) {
  const Index inner = y.size[1] * y.size[2];
  Team(y.size[0] * inner, 4 + 3 * y.size[3] / kLanes).run([&](const Share& share) {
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

template <class Lanes>
TSFAST_INLINE Vec read(const float* row, Index stride, Index first, Index length, Lanes lanes) {
  if (stride == 1) return lanes.load(row + first);
  if (stride == 0) return splat(*row);
  Vec value{};
  for (int lane = 0; lane < lanes_at(first, length); ++lane)
    value[lane] = row[(first + lane) * stride];
  return value;
}

TSFAST_INLINE Vec apply(Operation operation, Vec a, Vec b) {
  switch (operation) {
    case Operation::Add:
      return a + b;
    case Operation::Subtract:
      return a - b;
    case Operation::Multiply:
      return a * b;
    case Operation::Divide:
      return a / b;
    case Operation::Root:
      return sqrt(a);
    case Operation::Magnitude:
      return abs(a);
    default:
      return a;
  }
}

// y = activation(a ∘ b), with any strides in a and b. The last axis of y is contiguous.
void serve_reals(In<4> a, In<4> b, Operation operation, Activation activation, Out<4> y) {
  const Index length = y.size[3];
  for_rows(y, [&](Index i, Index j, Index k) {
    const float *left = a.at(i, j, k), *right = b.at(i, j, k);
    float* to = y.at(i, j, k);
    for_vectors(length, [&](Index n, auto lanes) __attribute__((always_inline)) {
      lanes.store(to + n, apply(operation, read(left, a.stride[3], n, length, lanes),
                                read(right, b.stride[3], n, length, lanes)));
    });
    if (activation != Activation::Identity) activate_rows(activation, {to, 0}, 1, length);
  });
}

Index apply(Operation operation, Index a, Index b) {
  const std::uint64_t left = a, right = b;  // these wrap around, as torch's do
  switch (operation) {
    case Operation::Copy:
      return a;
    case Operation::Add:
      return left + right;
    case Operation::Subtract:
      return left - right;
    case Operation::Multiply:
      return left * right;
    default:
      break;
  }
  if (b == 0) throw std::runtime_error("integer division by zero");
  if (b == -1) return operation == Operation::Divide ? 0 - left : 0;
  const bool below = a % b != 0 && (a < 0) != (b < 0);
  return operation == Operation::Divide ? a / b - below : a % b + below * b;
}

void serve_integers(View<const Index, 4> a, View<const Index, 4> b, Operation operation,
                    View<Index, 4> y) {
  for_rows(y, [&](Index i, Index j, Index k) {
    for (Index n = 0; n < y.size[3]; ++n)
      *y.at(i, j, k, n) = apply(operation, *a.at(i, j, k, n), *b.at(i, j, k, n));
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

TSFAST_EXPORT(serve_sum);
TSFAST_EXPORT(serve_softmax);
TSFAST_EXPORT(serve_matmul);
TSFAST_EXPORT(serve_reals);
TSFAST_EXPORT(serve_integers);

}  // namespace
}  // namespace tsfast
