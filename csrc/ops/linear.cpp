// A linear layer along the middle axis of [outer, width, inner], or with several taps a convolution
// along the last, also in groups. It is for weights that fit in cache, where the BLAS would need
// copies. The `wide` kernels are a plain linear layer, for CPUs on which the BLAS is slow.
#include "decomposition.h"
#include "row_block.h"
#include "shapes.h"
#include "simd/matmul.h"
#include "simd/parallel.h"
#include "simd/rounded.h"

namespace tsfast {
namespace {

// Whether bfloat16 pays for a group's weights.
bool is_deep(Index outputs, Index depth) { return std::min(outputs, depth) >= 32; }

// The channels of x that belong to one group.
template <class T>
Dense<T, 3> channels_of(Dense<T, 3> x, Index group, Index groups) {
  x.size[1] /= groups;
  if (x) x.data += group * x.size[1] * x.size[2];
  return x;
}

// Whole items go to one share where taps overlap, since their gradients add up.
struct Work {
  Index groups, inner, rows, unit, units;
  Team team;

  Work(const DenseRealIn<3>& x, const DenseIn<3>& weight, Index dilation)
      : groups(x.size[1] / weight.size[1]),
        inner(x.size[2] - (weight.size[2] - 1) * dilation),
        rows(x.size[0] * inner),
        unit(weight.size[2] > 1 ? inner : kBlockRows),
        units(ceil_div(rows, unit)),
        team(groups * units, ceil_div(unit, kLanes) * (weight.numel() / groups + 16)) {}

  // Calls body(group, its rows) for each group of which the share has a part.
  template <class Body>
  void for_groups(const Share& share, Body body) const {
    for (Index group = share.begin / units; group * units < share.end; ++group) {
      const Index begin = share.begin - group * units, end = share.end - group * units;
      body(group, Range{std::max<Index>(0, begin) * unit, std::min(rows, end * unit)});
    }
  }
};

// The weight is [outputs, width / groups, taps], and y [outer, outputs, inner] or [rows, outputs,
// 1].
void narrow_linear_forward(DenseRealIn<3> all_x, DenseIn<3> weight, DenseIn<1> bias, Index dilation,
                           DenseRealOut<3> all_y) {
  const Work work(all_x, weight, dilation);
  const Index outputs = weight.size[0] / work.groups;
  const Index taps = weight.size[2], depth = weight.size[1] * taps;
  work.team.run([&](const Share& share) {
    Scratch<float> from(depth * kBlockRows), to(outputs * kBlockRows);
    work.for_groups(share, [&](Index group, Range own) {
      const DenseRealIn<3> x = channels_of(all_x, group, work.groups);
      const DenseRealOut<3> y = channels_of(all_y, group, work.groups);
      const bool rounds = rounds_for(y) && is_deep(outputs, depth);
      const PackedLeft own_weight(rounds, {weight.at(group * outputs), depth, 1}, outputs, depth);
      for (Index row = own.begin; row < own.end; row += kBlockRows) {
        const RowBlock block(row, own.end, work.inner);
        block.load(x, from, taps, dilation);
        for (Index o = 0; bias && o < outputs; ++o) {
          std::fill_n(to + o * kBlockRows, kBlockRows, bias.data[group * outputs + o]);
        }
        gemm_rounding({outputs, block.lanes, depth}, own_weight, lanes_of(from), lanes_of(to),
                      add_if(bool(bias)));
        block.store(to, y);
      }
    });
  });
}

void narrow_linear_backward(DenseRealIn<3> all_x, DenseIn<3> weight, DenseIn<1>, Index dilation,
                            DenseRealIn<3> all_dy, DenseRealOut<3> all_dx, DenseOut<3> dweight,
                            DenseOut<1> dbias) {
  if (all_dx && !all_dx.data.is_float() && weight.size[2] > 1) {  // the taps add up in float32
    Scratch<float> sums(all_dx.numel());
    narrow_linear_backward(all_x, weight, {}, dilation, all_dy, dense<3>(sums.data(), all_dx.size),
                           dweight, dbias);
    return convert(sums, all_dx.numel(), all_dx.data);
  }
  const Work work(all_x, weight, dilation);
  const Index outputs = weight.size[0] / work.groups;
  const Index taps = weight.size[2], depth = weight.size[1] * taps;
  const Team team = work.team.summing(dweight.numel());
  const SharedSum weight_sum(team, dweight), bias_sum(team, dbias);
  team.run([&](const Share& share) {
    Scratch<float> inputs(depth * kBlockRows), spare(depth * kBlockRows);
    Scratch<float> grads(outputs * kBlockRows);
    Scratch<Vec> totals(outputs);
    float *weights = weight_sum.start(share), *biases = bias_sum.start(share);
    work.for_groups(share, [&](Index group, Range own) {
      const DenseRealIn<3> x = channels_of(all_x, group, work.groups);
      const DenseRealIn<3> dy = channels_of(all_dy, group, work.groups);
      const DenseRealOut<3> dx = channels_of(all_dx, group, work.groups);
      const Index first = group * outputs;
      const bool rounds = rounds_for(dy) && is_deep(outputs, depth);
      const PackedLeft transposed_weight(rounds && dx, {weight.at(first), 1, depth}, depth,
                                         outputs);
      totals.clear();
      for (Index row = own.begin; dx && taps > 1 && row < own.end; row += work.inner) {
        std::fill_n(dx.at(row / work.inner).as<float>(), dx.size[1] * dx.size[2], 0.f);
      }
      for (Index row = own.begin; row < own.end; row += kBlockRows) {
        const RowBlock block(row, own.end, work.inner);
        block.load(dy, grads);
        for (Index o = 0; biases && o < outputs; ++o) {
          for (Index j = 0; j < block.lanes; j += kLanes) totals[o] += load(lanes_of(grads)[o] + j);
        }
        if (weights) {
          if (x.size[2] > 1) block.load(x, inputs, taps, dilation);
          gemm(rounds, {outputs, depth, block.count}, {grads, kBlockRows, 1},
               block.rows(x, inputs, spare, taps), {weights + first * depth, depth}, Write::Add);
        }
        if (!dx) continue;
        gemm_rounding({depth, block.lanes, outputs}, transposed_weight, lanes_of(grads),
                      lanes_of(inputs), Write::Assign);
        if (taps == 1) block.store(inputs, dx);
        for (Index tap = 0; taps > 1 && tap < taps; ++tap) {
          block.for_runs(dx, tap * dilation, taps * kBlockRows,
                         [from = lanes_of(inputs)[tap]](Index i, auto at, auto used) {
                           used.store(at, used.load(at) + used.load(from + i));
                         });
        }
      }
      for (Index o = 0; biases && o < outputs; ++o) biases[first + o] = sum_lanes(totals[o]);
    });
  });
  weight_sum.finish();
  bias_sum.finish();
}

// One layer on the seasonal part of x [B, L, C], plus another on its trend. The decomposition is
// linear, so its adjoint makes one weight of the two, and it splits that weight's gradient itself.
template <class T>
struct TwoLayers {
  Dense<T, 2> seasonal;
  Dense<T, 1> seasonal_bias;
  Dense<T, 2> trend;
  Dense<T, 1> trend_bias;
  auto fields() { return std::tie(seasonal, seasonal_bias, trend, trend_bias); }
};

class OneLayer {
 public:
  explicit OneLayer(const DenseIn<2>& like)
      : outputs_(like.size[0]), length_(like.size[1]), memory_(outputs_ * (length_ + 1)) {}

  void join(const TwoLayers<const float>& two, Index window) const {
    series_decompose_backward(series(two.seasonal.data), window, series(two.seasonal.data),
                              series(two.trend.data), series(memory_.data()));
    for (Index o = 0; o < outputs_; ++o) {
      bias<float>().data[o] = (two.seasonal_bias ? two.seasonal_bias.data[o] : 0.f) +
                              (two.trend_bias ? two.trend_bias.data[o] : 0.f);
    }
  }

  void split(const TwoLayers<float>& two, Index window) const {
    Scratch<float> unwanted(outputs_ * length_);
    series_decompose_forward(series<const float>(memory_), window,
                             series(two.seasonal ? two.seasonal.data : unwanted.data()),
                             series(two.trend ? two.trend.data : unwanted.data()));
    for (float* to : {two.seasonal_bias.data, two.trend_bias.data}) {
      if (to) std::copy_n(bias<float>().data, outputs_, to);
    }
  }

  template <class T>
  Dense<T, 3> weight() const {
    return series<T>(memory_);
  }
  template <class T>
  Dense<T, 1> bias() const {
    return dense<1, T>(memory_ + outputs_ * length_, {outputs_});
  }

 private:
  template <class T>
  Dense<T, 3> series(T* data) const {
    return dense<3>(data, {outputs_, length_, 1});
  }

  const Index outputs_, length_;
  Scratch<float> memory_;
};

template <class T>
Dense<T, 3> as_rows(const Merged<T, 2>& y) {
  return {{y.data, {y.size[0], y.size[1], 1}, {y.size[1], 1, 1}}};
}

// y is [B, C, H].
void decomposed_linear_forward(DenseRealIn<3> x, const TwoLayers<const float>& layers, Index window,
                               Merged<Real, 2> y) {
  const OneLayer layer(layers.trend);
  layer.join(layers, window);
  narrow_linear_forward(x, layer.weight<const float>(), layer.bias<const float>(), 1, as_rows(y));
}

void decomposed_linear_backward(DenseRealIn<3> x, const TwoLayers<const float>& layers,
                                Index window, Merged<const Real, 2> dy, DenseRealOut<3> dx,
                                const TwoLayers<float>& dlayers) {
  const OneLayer layer(layers.trend), dlayer(layers.trend);
  if (dx) layer.join(layers, window);
  narrow_linear_backward(x, layer.weight<const float>(), {}, 1, as_rows(dy), dx,
                         dlayer.weight<float>(), dlayer.bias<float>());
  dlayer.split(dlayers, window);
}

// A linear layer of any size, on the rows of x.
void wide_linear_forward(RealIn<2> x, RealIn<2> weight, DenseIn<1> bias, bool may_round,
                         DenseRealOut<2> y) {
  matmul(x, transposed(weight), bias.data, y, may_round);
}

void wide_linear_backward(RealIn<2> x, RealIn<2> weight, DenseIn<1>, bool may_round,
                          DenseRealIn<2> dy, DenseRealOut<2> dx, DenseRealOut<2> dweight,
                          DenseOut<1> dbias) {
  if (dx) matmul(dy, weight, nullptr, dx, may_round);
  if (dweight) matmul(transposed(dy), x, nullptr, dweight, may_round);
  if (!dbias) return;
  constexpr Index kRun = 128;  // rows that are summed before they join the total
  const Index rows = dy.size[0], width = dy.size[1];
  const Team team = Team(ceil_div(rows, kRun), kRun * ceil_div(width, kLanes)).summing(width);
  const SharedSum sum(team, dbias);
  team.run([&](const Share& share) {
    float* total = sum.start(share);
    Scratch<float> part(width);
    for (Index first = share.begin * kRun; first < std::min(rows, share.end * kRun);
         first += kRun) {
      part.clear();
      for (Index i = first; i < std::min(rows, first + kRun); ++i) add_to(part, dy.at(i), width);
      add_to(total, part, width);
    }
  });
  sum.finish();
}

TSFAST_EXPORT(wide_linear_forward);
TSFAST_EXPORT(wide_linear_backward);
TSFAST_EXPORT(narrow_linear_forward);
TSFAST_EXPORT(narrow_linear_backward);
TSFAST_EXPORT(decomposed_linear_forward);
TSFAST_EXPORT(decomposed_linear_backward);

}  // namespace
}  // namespace tsfast
