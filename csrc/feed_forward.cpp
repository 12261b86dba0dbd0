// Linear, activation, dropout, Linear. feed_forward.h describes the layout.
#include "feed_forward.h"

#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kChunk = 96;  // hidden units at a time

using Weights = PerceptronWeights<const float>;

// Sums of gradients; null where one is not wanted. That of w2 is transposed, [hidden, output].
struct Sums {
  float *w1, *b1, *w2_transposed, *b2;
};

// One thread's working memory.
class Runner {
 public:
  Runner(const Weights& weights, const Nonlinearity& between)
      : weights_(weights), activation_(between.activation), dropout_(between.seed, between.rate) {}

  // `saved` is null, or [hidden][kBlockRows] for the values before the activation.
  void forward(const RowBlock& block, const DenseIn<3>& x, float* saved, const DenseOut<3>& y) {
    start(block);
    block.load(x, x_);
    for (Index o = 0; o < output_; ++o) {
      std::fill_n(y_ + o * kBlockRows, kBlockRows, weights_.b2 ? weights_.b2.data[o] : 0.f);
    }
    for (Index h = 0; h < hidden_; h += kChunk) {
      float* before = saved ? saved + h * kBlockRows : units_.data();
      const Chunk chunk = chunk_at(h, block, before);
      first_product(chunk, before);
      with_activation(activation_, [&](auto kind) { activate<kind()>(chunk); });
      gemm({output_, block.lanes, chunk.count}, {weights_.w2.data + h, hidden_, 1},
           lanes_of(units_), lanes_of(y_), Write::Add);
    }
    for (Index h = 0; saved && block.lanes < kBlockRows && h < hidden_; ++h) {
      std::fill(saved + h * kBlockRows + block.lanes, saved + (h + 1) * kBlockRows, 0.f);
    }
    block.store(y_, y);
  }

  // Without `saved` the first product is computed again. dx may be absent.
  void backward(const RowBlock& block, const DenseIn<3>& x, const float* saved,
                const DenseIn<3>& dy, const DenseOut<3>& dx, const Sums& sums) {
    start(block);
    if (!saved || x.size[2] > 1) block.load(x, x_);
    block.load(dy, y_);
    const Rows<const float> inputs = block.rows(x, x_, rows_);
    const Rows<const float> grads = block.rows(dy, y_, rows_ + input_ * kBlockRows);
    for (Index row = 0; sums.b2 && row < block.count; ++row) add_to(sums.b2, grads[row], output_);
    for (Index h = 0; h < hidden_; h += kChunk) {
      const Chunk chunk = chunk_at(h, block, saved ? saved + h * kBlockRows : units_.data());
      if (!saved) first_product(chunk, units_);
      gemm({chunk.count, block.lanes, output_}, {weights_.w2.data + h, 1, hidden_}, lanes_of(y_),
           lanes_of(dunits_), Write::Assign);
      with_activation(activation_, [&](auto kind) { activate_backward<kind()>(chunk, sums.b1); });
      if (dx) {
        gemm({input_, block.lanes, chunk.count}, {weights_.w1.at(h), 1, input_}, lanes_of(dunits_),
             lanes_of(dx_), add_if(h > 0));
      }
      if (sums.w1) {
        gemm({chunk.count, input_, block.count}, {dunits_, kBlockRows, 1}, inputs,
             {sums.w1 + h * input_, input_}, Write::Add);
      }
      if (sums.w2_transposed) {
        gemm({chunk.count, output_, block.count}, {units_, kBlockRows, 1}, grads,
             {sums.w2_transposed + h * output_, output_}, Write::Add);
      }
    }
    if (dx) block.store(dx_, dx);
  }

 private:
  struct Chunk {
    Index first, count, lanes;
    const float *bias, *before;
  };

  Chunk chunk_at(Index h, const RowBlock& block, const float* before) const {
    static constexpr float kZeros[kChunk] = {};
    const float* bias = weights_.b1 ? weights_.b1.at(h) : kZeros;
    return {h, std::min(kChunk, hidden_ - h), block.lanes, bias, before};
  }

  void start(const RowBlock& block) {
    for (Index i = 0; dropout_ && i < block.lanes; i += kLanes) {
      positions_[i / kLanes] = Positions::strided((block.first + i) * hidden_, hidden_);
    }
  }

  void first_product(const Chunk& chunk, float* to) const {
    gemm({chunk.count, chunk.lanes, input_}, {weights_.w1.at(chunk.first), input_, 1}, lanes_of(x_),
         lanes_of(to), Write::Assign);
  }

  template <Activation Kind>
  __attribute__((noinline)) void activate(const Chunk& chunk) const {
    const auto [first, count, lanes, bias, before] = chunk;
    const Dropout dropout = dropout_;
    float* units = units_;
    for (Index i = 0; i < lanes; i += kLanes) {
      const Positions rows = positions_[i / kLanes];
      for (Index h = 0, at = i; h < count; ++h, at += kBlockRows) {
        const Vec value = activated<Kind>(load(before + at) + bias[h]).value;
        store(units + at, dropout.apply(value, rows + (first + h)));
      }
    }
  }

  template <Activation Kind>
  __attribute__((noinline)) void activate_backward(const Chunk& chunk, float* bias_sum) const {
    const auto [first, count, lanes, bias, before] = chunk;
    const Dropout dropout = dropout_;
    float *units = units_, *dunits = dunits_;
    for (Index h = 0; h < count; ++h) {
      Vec total{};
      for (Index i = 0, at = h * kBlockRows; i < lanes; i += kLanes, at += kLanes) {
        Activated unit = activated<Kind>(load(before + at) + bias[h]);
        if (dropout) {
          const Vec kept = dropout.factor(positions_[i / kLanes] + (first + h));
          unit = {unit.value * kept, unit.slope * kept};
        }
        const Vec grad = load(dunits + at) * unit.slope;
        store(units + at, unit.value);
        store(dunits + at, grad);
        total += grad;
      }
      if (bias_sum) bias_sum[first + h] += sum_lanes(total);
    }
  }

  const Weights& weights_;
  const Activation activation_;
  const Dropout dropout_;
  const Index input_ = weights_.w1.size[1], hidden_ = weights_.w1.size[0];
  const Index output_ = weights_.w2.size[0];
  Scratch<float> x_{input_ * kBlockRows}, dx_{input_ * kBlockRows}, y_{output_ * kBlockRows};
  Scratch<float> rows_{(input_ + output_) * kBlockRows};
  Scratch<float> units_{kChunk * kBlockRows}, dunits_{kChunk * kBlockRows};
  Positions positions_[kBlockRows / kLanes] = {};
};

Team team_for(const DenseIn<3>& x, const Weights& weights) {
  return {ceil_div(x.size[0] * x.size[2], kBlockRows),
          kBlockRows / kLanes * (weights.w1.numel() + weights.w2.numel())};
}

void perceptron_backward(DenseIn<3> x, const Weights& weights, const Nonlinearity& between,
                         DenseIn<3> saved, DenseIn<3> dy, DenseOut<3> dx,
                         const PerceptronWeights<float>& dweights) {
  const Team team = team_for(x, weights).summing(dweights.w1.numel() + dweights.w2.numel());
  Scratch<float> dw2_transposed(dweights.w2.numel());
  const SharedSum w1_sum(team, dweights.w1), b1_sum(team, dweights.b1), b2_sum(team, dweights.b2);
  const SharedSum w2_sum(team, dweights.w2 ? dw2_transposed.data() : nullptr, dweights.w2.numel());
  team.run([&](const Share& share) {
    Runner runner(weights, between);
    const Sums sums{w1_sum.start(share), b1_sum.start(share), w2_sum.start(share),
                    b2_sum.start(share)};
    for (Index i = share.begin; i < share.end; ++i) {
      runner.backward({x, i}, x, saved ? saved.at(i) : nullptr, dy, dx, sums);
    }
  });
  for (const SharedSum* sum : {&w1_sum, &b1_sum, &w2_sum, &b2_sum}) sum->finish();
  if (dweights.w2) {
    const Index output = weights.w2.size[0], hidden = weights.w2.size[1];
    transpose({dw2_transposed, output}, hidden, output, {dweights.w2.data, hidden});
  }
}

// The step between two BLAS calls, for layers too wide for the fused kernel: y, or with dy, dx.
void activate_backward(FlatIn x, const Nonlinearity& between, FlatIn dy, FlatOut result) {
  const Dropout dropout(between.seed, between.rate);
  with_activation(between.activation, [&](auto kind) {
    for_elements(x.size[0], 30,
                 [=, x = x.data, dy = dy.data, to = result.data](Index i, auto lanes) {
                   const Activated unit = activated<decltype(kind)::value>(lanes.load(x + i));
                   const Vec value = dy ? unit.slope * lanes.load(dy + i) : unit.value;
                   lanes.store(to + i, dropout.apply(value, Positions::consecutive(i)));
                 });
  });
}

void activate_forward(FlatIn x, const Nonlinearity& between, FlatOut y) {
  activate_backward(x, between, {}, y);
}

TSFAST_EXPORT(perceptron_backward);
TSFAST_EXPORT(activate_forward);
TSFAST_EXPORT(activate_backward);

}  // namespace

void perceptron_forward(DenseIn<3> x, const Weights& weights, const Nonlinearity& between,
                        DenseOut<3> y, DenseOut<3> saved) {
  team_for(x, weights).run([&](const Share& share) {
    Runner runner(weights, between);
    for (Index i = share.begin; i < share.end; ++i) {
      runner.forward({x, i}, x, saved ? saved.at(i) : nullptr, y);
    }
  });
}

TSFAST_EXPORT(perceptron_forward);

}  // namespace tsfast
