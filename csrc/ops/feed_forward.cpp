// Linear, activation, dropout, Linear. feed_forward.h describes the layout.
#include "feed_forward.h"

#include "simd/parallel.h"
#include "simd/rounded.h"

namespace tsfast {
namespace {

constexpr Index kChunk = 96;  // hidden units at a time

// A matmul of fewer steps spends as long on its results as on its arithmetic. It is then formed in
// registers, one hidden unit at a time, and goes through the activation from there.
constexpr Index kShallow = 24;
constexpr Index kFewestRounded = 25;  // inputs or outputs, for which bfloat16 pays

// One feature of a block's rows, or of as many as the registers hold.
struct Strip {
  static constexpr int kVectors = std::min<int>(8, kBlockRows / kLanes),
                       kFloats = kVectors * kLanes;
  Vec sums[kVectors];

  TSFAST_INLINE explicit Strip(float start) {
    TSFAST_UNROLL for (Vec& sum : sums) sum = splat(start);
  }

  // Adds `count` features, with weights that lie `step` apart.
  TSFAST_INLINE void add(Index count, const float* weight, Index step, const float* features) {
    for (; count > 0; --count, weight += step, features += kBlockRows) {
      const Vec factor = splat(*weight);
      TSFAST_UNROLL for (int j = 0; j < kVectors; ++j) sums[j] +=
          factor * load(features + j * kLanes);
    }
  }

  // Calls body(first row, values).
  template <class Body>
  TSFAST_INLINE void each(Body body) const {
    TSFAST_UNROLL for (int j = 0; j < kVectors; ++j) body(j * kLanes, sums[j]);
  }
};

using Weights = MlpWeights<const float>;

// Sums of gradients; null where one is not wanted. That of w2 is transposed, [hidden, output].
struct Sums {
  float *w1, *b1, *w2_transposed, *b2;
};

// The weights as the matmuls read them: each way round, if backward needs that.
struct Factors {
  const Index hidden, units, input, output;
  const bool rounds;
  const PackedLeft w1, w2, w1_transposed;  // w2 is transposed in backward

  Factors(const Weights& w, bool may_round, bool backward)
      : hidden(w.w1.size[0]),
        units(w.w2.size[1]),
        input(w.w1.size[1]),
        output(w.w2.size[0]),
        rounds(may_round && std::max(input, output) >= (units < hidden ? 16 : kFewestRounded)),
        w1(rounds, {w.w1.data, input, 1}, hidden, input),
        w2(rounds, {w.w2.data, backward ? 1 : units, backward ? units : 1},
           backward ? units : output, backward ? output : units),
        w1_transposed(rounds && backward, {w.w1.data, 1, input}, input, hidden) {}
};

// One thread's working memory.
class Runner {
 public:
  Runner(const Weights& weights, const Factors& factors, const Nonlinearity& between)
      : weights_(weights),
        factors_(factors),
        activation_(between.activation),
        dropout_(between.seed, between.rate),
        numbering_(between.seed) {}

  // `saved` is null, or [hidden][kBlockRows] for the values before the activation. In half
  // precision they include the bias, so that rounding changes no sign.
  void forward(const RowBlock& block, const DenseRealIn<3>& x, Pointer<Real> saved,
               const DenseRealOut<3>& y) {
    start(block);
    block.load(x, x_);
    const PackedRight inputs(factors_.rounds, lanes_of(x_), input_, block.lanes);
    for (Index o = 0; o < output_; ++o) {
      std::fill_n(y_ + o * kBlockRows, kBlockRows, weights_.b2 ? weights_.b2.data[o] : 0.f);
    }
    for (Index h = 0; h < hidden_; h += kChunk) {
      float* before =
          saved && saved.is_float() ? saved.as<float>() + h * kBlockRows : units_.data();
      Chunk chunk = chunk_at(h, block, before);
      const bool shallow = !saved && is_plain(block) && input_ <= kShallow;
      if (!saved.is_float()) expect(saved + h * kBlockRows, input_);
      if (!shallow) first_product(chunk, inputs, before);
      if (!saved.is_float()) save_rounded(chunk, saved + h * kBlockRows);
      with_activation(activation_, [&](auto kind) {
        shallow ? shallow_units<kind()>(chunk) : activate<kind()>(chunk);
      });
      gemm_rounding({output_, block.lanes, chunk.count >> gated_}, factors_.w2.from(0, h >> gated_),
                    one_per_unit(units_), lanes_of(y_), Write::Add);
    }
    for (Index h = 0; saved && block.lanes < kBlockRows && h < hidden_; ++h) {
      for (Index i = block.lanes; i < kBlockRows; i += kLanes)
        store(saved + h * kBlockRows + i, Vec{});
    }
    block.store(y_, y);
  }

  // Without `saved` the first matmul is computed again. dx may be absent.
  void backward(const RowBlock& block, const DenseRealIn<3>& x, Pointer<const Real> saved,
                const DenseRealIn<3>& dy, const DenseRealOut<3>& dx, const Sums& sums) {
    start(block);
    if (!saved || x.size[2] > 1) block.load(x, x_);
    block.load(dy, y_);
    const Rows<const float> inputs = block.rows(x, x_, rows_);
    const Rows<const float> grads = block.rows(dy, y_, rows_ + input_ * kBlockRows);
    for (Index row = 0; sums.b2 && row < block.count; ++row) add_to(sums.b2, grads[row], output_);
    const bool rounds = factors_.rounds;
    const PackedRight x_lanes(rounds && !saved, lanes_of(x_), input_, block.lanes);
    const PackedRight dy_lanes(rounds, lanes_of(y_), output_, block.lanes);
    const PackedRight x_rows(rounds && sums.w1, inputs, block.count, input_);
    const PackedRight dy_rows(rounds && sums.w2_transposed, grads, block.count, output_);
    for (Index h = 0; h < hidden_; h += kChunk) {
      Chunk chunk = chunk_at(h, block, units_);
      if (saved) chunk.before = as_floats(saved + h * kBlockRows, chunk.count * kBlockRows, units_);
      if (saved && !saved.is_float()) chunk.bias = kZeros;
      if (saved) expect(saved + (h + chunk.count) * kBlockRows, output_);
      if (!saved && is_plain(block) && std::max(input_, output_) <= kShallow) {
        with_activation(activation_, [&](auto kind) { shallow_backward<kind()>(chunk, sums.b1); });
      } else {
        if (!saved) first_product(chunk, x_lanes, units_);
        gemm({chunk.count >> gated_, block.lanes, output_}, factors_.w2.from(h >> gated_), dy_lanes,
             one_per_unit(dunits_), Write::Assign, &ahead_);
        with_activation(activation_,
                        [&](auto kind) { activation_dropout_backward<kind()>(chunk, sums.b1); });
      }
      if (dx) {
        gemm_rounding({input_, block.lanes, chunk.count}, factors_.w1_transposed.from(0, h),
                      lanes_of(dunits_), lanes_of(dx_), add_if(h > 0));
      }
      if (sums.w1) {
        add_outer({chunk.count, input_, block.count}, lanes_of(dunits_),
                  saved ? nullptr : x_.data(), x_rows, sums.w1 + h * input_);
      }
      if (sums.w2_transposed) {
        add_outer({chunk.count >> gated_, output_, block.count}, one_per_unit(units_), y_, dy_rows,
                  sums.w2_transposed + (h >> gated_) * output_);
      }
    }
    if (dx) block.store(dx_, dx);
  }

 private:
  static constexpr float kZeros[kChunk] = {};

  struct Chunk {
    Index first, count, lanes;
    const float *bias, *before;
  };

  Chunk chunk_at(Index h, const RowBlock& block, const float* before) const {
    const float* bias = weights_.b1 ? weights_.b1.at(h) : kZeros;
    return {h, std::min(kChunk, hidden_ - h), block.lanes, bias, before};
  }

  // Has a chunk of saved values fetched during the next matmul, of this depth.
  void expect(Pointer<const Real> saved, Index depth) {
    ahead_.clear();
    ahead_.add({saved, kBlockRows}, kChunk, kBlockRows);
    ahead_.spread_over_matmuls((kChunk * kBlockRows * depth) >> factors_.rounds);
  }

  Rows<float> one_per_unit(float* chunk) const { return {chunk, kBlockRows << gated_}; }

  bool is_plain(const RowBlock& block) const {
    return !gated_ && !factors_.rounds && block.is_whole();
  }

  void start(const RowBlock& block) {
    for (Index i = 0; dropout_ && i < block.lanes; i += kLanes) {
      positions_[i / kLanes] =
          numbering_.strided((block.first + i) * factors_.units, factors_.units);
    }
  }

  void save_rounded(Chunk& chunk, Pointer<Real> saved) const {
    for (Index h = 0; weights_.b1 && h < chunk.count; ++h) {
      float* row = units_ + h * kBlockRows;
      const Vec bias = splat(chunk.bias[h]);
      for (Index i = 0; i < chunk.lanes; i += kLanes) store(row + i, load(row + i) + bias);
    }
    chunk.bias = kZeros;
    convert(units_, chunk.count * kBlockRows, saved);
  }

  void first_product(const Chunk& chunk, const Right& x, float* to) {
    gemm({chunk.count, chunk.lanes, input_}, factors_.w1.from(chunk.first), x, lanes_of(to),
         Write::Assign, &ahead_);
  }

  // sum[h][i] += Σ units[h] · side[i] over the block. The side is `in_lanes`, if not null, and
  // `rows`.
  static void add_outer(Extents extents, Rows<const float> units, float* in_lanes,
                        const Right& rows, float* sum) {
    const Index width = extents.columns;
    if (in_lanes && 4 * width < 3 * round_up(width, kLanes)) {  // too many lanes would be empty
      return add_dot_products(extents, units, lanes_of(in_lanes), {sum, width});
    }
    gemm_rounding(extents, {units.data, units.pitch, 1}, rows, {sum, width}, Write::Add);
  }

  template <Activation Kind>
  __attribute__((noinline)) void shallow_units(const Chunk& chunk) const {
    const Dropout dropout = dropout_;
    const float *x = x_, *w1 = weights_.w1.at(chunk.first);
    float* units = units_;
    for (Index h = 0; h < chunk.count; ++h, w1 += input_, units += kBlockRows) {
      for (Index i = 0; i < kBlockRows; i += Strip::kFloats) {
        Strip before(chunk.bias[h]);
        before.add(input_, w1, 1, x + i);
        before.each([&](int j, Vec value) {
          store(units + i + j,
                dropped(activated<Kind>(value), dropout, (i + j) / kLanes, chunk.first + h).value);
        });
      }
    }
  }

  template <Activation Kind>
  __attribute__((noinline)) void shallow_backward(const Chunk& chunk, float* bias_sum) const {
    const Dropout dropout = dropout_;
    const float *x = x_, *dy = y_;
    float *units = units_, *dunits = dunits_;
    for (Index h = chunk.first; h < chunk.first + chunk.count; ++h) {
      Vec total{};
      for (Index i = 0; i < kBlockRows; i += Strip::kFloats) {
        Strip before(chunk.bias[h - chunk.first]), after(0);
        before.add(input_, weights_.w1.data + h * input_, 1, x + i);
        before.each([&](int j, Vec value) {
          const Activated unit = dropped(activated<Kind>(value), dropout, (i + j) / kLanes, h);
          store(units + j, unit.value);
          store(dunits + j, unit.derivative);
        });
        after.add(output_, weights_.w2.data + h, hidden_, dy + i);
        after.each([&](int j, Vec grad) {
          grad = chained<Kind>(grad, load(dunits + j));
          store(dunits + j, grad);
          total += grad;
        });
        units += Strip::kFloats;
        dunits += Strip::kFloats;
      }
      if (bias_sum) bias_sum[h] += sum_lanes(total);
    }
  }

  TSFAST_INLINE Activated dropped(Activated unit, const Dropout& dropout, Index vector,
                                  Index h) const {
    if (!dropout) return unit;
    const Vec kept = dropout.factor(positions_[vector] + h * numbering_.step());
    return {unit.value * kept, unit.derivative * kept};
  }

  template <Activation Kind>
  __attribute__((noinline)) void activate(const Chunk& chunk) const {
    const auto [first, count, lanes, bias, before] = chunk;
    const Dropout dropout = dropout_;
    const bool gated = gated_;
    const Index step = numbering_.step();
    float* units = units_;
    for (Index i = 0; i < lanes; i += kLanes) {
      const Positions rows = positions_[i / kLanes];
      for (Index h = 0; h < count; h += 1 + gated) {
        const Index at = h * kBlockRows + i;
        Vec value = activated<Kind>(load(before + at) + bias[h]).value;
        if (gated) value *= load(before + at + kBlockRows) + bias[h + 1];
        store(units + at, dropout.apply(value, rows + ((first + h) >> gated) * step));
      }
    }
  }

  template <Activation Kind>
  __attribute__((noinline)) void activation_dropout_backward(const Chunk& chunk,
                                                             float* bias_sum) const {
    const auto [first, count, lanes, bias, before] = chunk;
    const Dropout dropout = dropout_;
    const bool gated = gated_;
    float *units = units_, *dunits = dunits_;
    for (Index h = 0; h < count; h += 1 + gated) {
      Vec total{}, factor_total{};
      for (Index i = 0, at = h * kBlockRows; i < lanes; i += kLanes, at += kLanes) {
        Activated unit = dropped(activated<Kind>(load(before + at) + bias[h]), dropout, i / kLanes,
                                 (first + h) >> gated);
        Vec grad = load(dunits + at);
        if (gated) {
          const Vec factor = load(before + at + kBlockRows) + bias[h + 1];
          store(dunits + at + kBlockRows, grad * unit.value);
          factor_total += grad * unit.value;
          unit.value *= factor, grad *= factor;
        }
        grad = chained<Kind>(grad, unit.derivative);
        store(units + at, unit.value);
        store(dunits + at, grad);
        total += grad;
      }
      if (bias_sum) bias_sum[first + h + gated] += sum_lanes(gated ? factor_total : total);
    }
  }

  const Weights& weights_;
  const Factors& factors_;
  const Activation activation_;
  const Dropout dropout_;
  const Numbering numbering_;
  const Index input_ = weights_.w1.size[1], hidden_ = weights_.w1.size[0];
  const Index output_ = weights_.w2.size[0];
  const bool gated_ = factors_.units < hidden_;
  Scratch<float> x_{input_ * kBlockRows}, dx_{input_ * kBlockRows}, y_{output_ * kBlockRows};
  Scratch<float> rows_{(input_ + output_) * kBlockRows};
  Scratch<float> units_{kChunk * kBlockRows}, dunits_{kChunk * kBlockRows};
  Ahead ahead_;
  Positions positions_[kBlockRows / kLanes] = {};
};

Team team_for(const DenseRealIn<3>& x, const Weights& weights) {
  return {ceil_div(x.size[0] * x.size[2], kBlockRows),
          kBlockRows / kLanes * (weights.w1.numel() + weights.w2.numel())};
}

void feed_forward_backward(DenseRealIn<3> x, const Weights& weights, const Nonlinearity& between,
                           DenseRealIn<3> saved, DenseRealIn<3> dy, DenseRealOut<3> dx,
                           const MlpWeights<float>& dweights) {
  const Team team = team_for(x, weights).summing(dweights.w1.numel() + dweights.w2.numel());
  Scratch<float> dw2_transposed(dweights.w2.numel());
  const SharedSum w1_sum(team, dweights.w1), b1_sum(team, dweights.b1), b2_sum(team, dweights.b2);
  const SharedSum w2_sum(team, dweights.w2 ? dw2_transposed.data() : nullptr, dweights.w2.numel());
  const Factors factors(weights, rounds_for(dy), true);
  team.run([&](const Share& share) {
    Runner runner(weights, factors, between);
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

TSFAST_EXPORT(feed_forward_backward);

}  // namespace

void feed_forward_forward(DenseRealIn<3> x, const Weights& weights, const Nonlinearity& between,
                          DenseRealOut<3> y, DenseRealOut<3> saved) {
  const Factors factors(weights, rounds_for(y), false);
  team_for(x, weights).run([&](const Share& share) {
    Runner runner(weights, factors, between);
    for (Index i = share.begin; i < share.end; ++i) {
      runner.forward({x, i}, x, saved ? saved.at(i) : nullptr, y);
    }
  });
}

TSFAST_EXPORT(feed_forward_forward);

}  // namespace tsfast
