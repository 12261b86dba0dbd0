// What a frozen model runs in place of torch's own operators, so that a request never leaves C++.
// These have no backward. tsfast/serving/ prepares their views.
#include <cmath>
#include <stdexcept>

#include "ops/formula_functions.h"
#include "serving/rows.h"
#include "simd/tile.h"

namespace tsfast {
namespace {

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

TSFAST_EXPORT(serve_gather);
TSFAST_EXPORT(serve_softmax);
TSFAST_EXPORT(serve_sum);
TSFAST_EXPORT(serve_extreme);

}  // namespace
}  // namespace tsfast
