// Linear, activation, dropout, Linear. feed_forward.h describes the layout.
#include "feed_forward.h"

#include "encoder.h"
#include "simd/math.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kChunk = 96;  // hidden units at a time

struct Activated {
  Vec value, slope;
};

template <Activation Kind>
TSFAST_INLINE Activated activated(Vec x) {
  if constexpr (Kind == Activation::Relu) {
    return {at_least(x, Vec{}), x <= 0 ? Vec{} : splat(1)};
  } else {
    const Gaussian normal(x);
    return {x * normal.cumulative, normal.cumulative + x * normal.density};
  }
}

Rows<float> lanes_of(float* data) { return {data, kBlockRows}; }

// Lanes past the block's end are zeroed: they then add nothing to any gradient.
void rows_into_lanes(Rows<const float> rows, Index count, Index width, float* lanes) {
  if (count % kLanes) std::fill_n(lanes, width * kBlockRows, 0.f);
  transpose(rows, count, width, lanes_of(lanes));
}

}  // namespace

struct PerceptronRunner::Chunk {
  Index first, count, lanes;
  const float *bias, *before;
};

PerceptronRunner::PerceptronRunner(Widths widths, Activation activation, const Dropout& dropout)
    : widths_(widths),
      activation_(activation),
      dropout_(dropout),
      input_(widths.input * kBlockRows),
      output_(widths.output * kBlockRows),
      input_grad_(widths.input * kBlockRows),
      hidden_(kChunk * kBlockRows),
      hidden_grad_(kChunk * kBlockRows) {}

Index PerceptronRunner::start_block(const RowBlock& block) {
  const Index lanes = round_up(block.count, kLanes), hidden = widths_.hidden;
  for (Index i = 0; dropout_ && i < lanes; i += kLanes) {
    positions_[i / kLanes] = Positions::strided((block.first + i) * hidden, hidden);
  }
  return lanes;
}

template <Activation Kind>
void PerceptronRunner::activate(const Chunk& chunk) const {
  const auto [first, count, lanes, bias, before] = chunk;
  const Dropout dropout = dropout_;
  float* hidden = hidden_;
  for (Index i = 0; i < lanes; i += kLanes) {
    const Positions rows = positions_[i / kLanes];
    for (Index h = 0, at = i; h < count; ++h, at += kBlockRows) {
      const Vec value = activated<Kind>(load(before + at) + bias[h]).value;
      store(hidden + at, dropout.apply(value, rows + (first + h)));
    }
  }
}

template <Activation Kind>
void PerceptronRunner::activate_backward(const Chunk& chunk, float* bias_sum) const {
  const auto [first, count, lanes, bias, before] = chunk;
  const Dropout dropout = dropout_;
  float *hidden = hidden_, *hidden_grad = hidden_grad_;
  for (Index h = 0; h < count; ++h) {
    Vec total{};
    for (Index i = 0, at = h * kBlockRows; i < lanes; i += kLanes, at += kLanes) {
      Activated unit = activated<Kind>(load(before + at) + bias[h]);
      if (dropout) {
        const Vec kept = dropout.factor(positions_[i / kLanes] + (first + h));
        unit = {unit.value * kept, unit.slope * kept};
      }
      const Vec grad = load(hidden_grad + at) * unit.slope;
      store(hidden + at, unit.value);
      store(hidden_grad + at, grad);
      total += grad;
    }
    if (bias_sum) bias_sum[first + h] += sum_lanes(total);
  }
}

void PerceptronRunner::forward(const Perceptron& layer, const RowBlock& block, float* saved,
                               Rows<float> y) {
  const auto [input, hidden, output] = widths_;
  const Index lanes = start_block(block);
  rows_into_lanes(block.x, block.count, input, input_);
  for (Index o = 0; o < output; ++o) std::fill_n(output_ + o * kBlockRows, kBlockRows, layer.b2[o]);
  for (Index h = 0; h < hidden; h += kChunk) {
    float* before = saved ? saved + h * kBlockRows : hidden_.data();
    const Chunk chunk{h, std::min(kChunk, hidden - h), lanes, layer.b1 + h, before};
    gemm({chunk.count, lanes, input}, {layer.w1 + h * input, input, 1}, lanes_of(input_),
         lanes_of(before), Write::Assign);
    activation_ == Activation::Relu ? activate<Activation::Relu>(chunk)
                                    : activate<Activation::Gelu>(chunk);
    gemm({output, lanes, chunk.count}, {layer.w2 + h, hidden, 1}, lanes_of(hidden_),
         lanes_of(output_), Write::Add);
  }
  for (Index h = 0; saved && lanes < kBlockRows && h < hidden; ++h) {
    std::fill(saved + h * kBlockRows + lanes, saved + (h + 1) * kBlockRows, 0.f);
  }
  transpose(lanes_of(output_), output, block.count, y);
}

void PerceptronRunner::backward(const Perceptron& layer, const RowBlock& block, const float* saved,
                                Rows<const float> dy, Rows<float> dx, const PerceptronSums& sums) {
  const auto [input, hidden, output] = widths_;
  const Index lanes = start_block(block);
  if (!saved) rows_into_lanes(block.x, block.count, input, input_);
  rows_into_lanes(dy, block.count, output, output_);
  for (Index row = 0; sums.b2 && row < block.count; ++row) add_to(sums.b2, dy[row], output);
  for (Index h = 0; h < hidden; h += kChunk) {
    const float* before = saved ? saved + h * kBlockRows : hidden_.data();
    const Chunk chunk{h, std::min(kChunk, hidden - h), lanes, layer.b1 + h, before};
    if (!saved) {
      gemm({chunk.count, lanes, input}, {layer.w1 + h * input, input, 1}, lanes_of(input_),
           lanes_of(hidden_), Write::Assign);
    }
    gemm({chunk.count, lanes, output}, {layer.w2 + h, 1, hidden}, lanes_of(output_),
         lanes_of(hidden_grad_), Write::Assign);
    activation_ == Activation::Relu ? activate_backward<Activation::Relu>(chunk, sums.b1)
                                    : activate_backward<Activation::Gelu>(chunk, sums.b1);
    if (dx.data) {
      gemm({input, lanes, chunk.count}, {layer.w1 + h * input, 1, input}, lanes_of(hidden_grad_),
           lanes_of(input_grad_), add_if(h > 0));
    }
    if (sums.w1) {
      gemm({chunk.count, input, block.count}, {hidden_grad_, kBlockRows, 1}, block.x,
           {sums.w1 + h * input, input}, Write::Add);
    }
    if (sums.w2_transposed) {
      gemm({chunk.count, output, block.count}, {hidden_, kBlockRows, 1}, dy,
           {sums.w2_transposed + h * output, output}, Write::Add);
    }
  }
  if (dx.data) transpose(lanes_of(input_grad_), input, block.count, dx);
}

namespace {

Team team_for(Index rows, Widths widths) {
  return {ceil_div(rows, kBlockRows),
          kBlockRows / kLanes * widths.hidden * (widths.input + widths.output)};
}

RowBlock block_of(const RowsIn& x, Index number) {
  const Index first = number * kBlockRows;
  return {{x.at(first), x.size[1]}, std::min(kBlockRows, x.size[0] - first), first};
}

void perceptron_backward(RowsIn x, const PerceptronWeights<const float>& weights,
                         const Nonlinearity& between, DenseIn<3> saved, RowsIn dy, RowsOut dx,
                         const PerceptronWeights<float>& dweights) {
  const Widths widths{x.size[1], weights.w1.size[0], weights.w2.size[0]};
  const Team team = team_for(x.size[0], widths);
  Scratch<float> dw2_transposed(dweights.w2.numel());
  const SharedSum w1_sum(team, dweights.w1), b1_sum(team, dweights.b1), b2_sum(team, dweights.b2);
  const SharedSum w2_sum(team, dweights.w2 ? dw2_transposed.data() : nullptr, dweights.w2.numel());
  team.run([&](const Share& share) {
    PerceptronRunner runner(widths, between.activation, {between.seed, between.rate});
    const PerceptronSums sums{w1_sum.start(share), b1_sum.start(share), w2_sum.start(share),
                              b2_sum.start(share)};
    for (Index i = share.begin; i < share.end; ++i) {
      runner.backward({weights.w1.data, weights.b1.data, weights.w2.data, weights.b2.data},
                      block_of(x, i), saved ? saved.at(i) : nullptr,
                      {dy.at(i * kBlockRows), widths.output},
                      {dx ? dx.at(i * kBlockRows) : nullptr, widths.input}, sums);
    }
  });
  for (const SharedSum* sum : {&w1_sum, &b1_sum, &w2_sum, &b2_sum}) sum->finish();
  if (dweights.w2) {
    transpose({dw2_transposed, widths.output}, widths.hidden, widths.output,
              {dweights.w2.data, widths.hidden});
  }
}

// The step between two BLAS calls, for layers too wide for the fused kernel: y, or with dy, dx.
template <Activation Kind>
void activate_all(const FlatIn& x, const Dropout& dropout, const float* dy, float* result) {
  for_elements(x.size[0], 30, [=](Index i, auto lanes) {
    const Activated unit = activated<Kind>(lanes.load(x.data + i));
    const Vec value = dy ? unit.slope * lanes.load(dy + i) : unit.value;
    lanes.store(result + i, dropout.apply(value, Positions::consecutive(i)));
  });
}

void activate_backward(FlatIn x, Seed seed, Activation activation, double rate, FlatIn dy,
                       FlatOut dx) {
  const auto run = activation == Activation::Relu ? activate_all<Activation::Relu>
                                                  : activate_all<Activation::Gelu>;
  run(x, {seed, rate}, dy.data, dx.data);
}

void activate_forward(FlatIn x, Seed seed, Activation activation, double rate, FlatOut y) {
  activate_backward(x, seed, activation, rate, {}, y);
}

TSFAST_EXPORT(perceptron_backward);
TSFAST_EXPORT(activate_forward);
TSFAST_EXPORT(activate_backward);

}  // namespace

void perceptron_forward(RowsIn x, const PerceptronWeights<const float>& weights,
                        const Nonlinearity& between, RowsOut y, DenseOut<3> saved) {
  const Widths widths{x.size[1], weights.w1.size[0], weights.w2.size[0]};
  team_for(x.size[0], widths).run([&](const Share& share) {
    PerceptronRunner runner(widths, between.activation, {between.seed, between.rate});
    for (Index i = share.begin; i < share.end; ++i) {
      runner.forward({weights.w1.data, weights.b1.data, weights.w2.data, weights.b2.data},
                     block_of(x, i), saved ? saved.at(i) : nullptr,
                     {y.at(i * kBlockRows), widths.output});
    }
  });
}

TSFAST_EXPORT(perceptron_forward);

}  // namespace tsfast
