// A depthwise convolution along the time axis of [B, L, C], with any strides in memory.
//
// Series lie in the vector lanes, each with its own filter. So every stride and dilation is plain
// vector arithmetic, and the filter's gradient needs no sum across lanes.
#include "simd/parallel.h"
#include "simd/tile.h"

namespace tsfast {
namespace {

constexpr int kBlock = 8;  // results at a time

// A tile, read at `step` places for each result and at `spacing` places for each term.
struct Windows {
  const Vec* first;
  Index step, spacing;
};

// y[i] = Σ_k filter[k] · x[i · step + k · spacing]. It reads and writes up to whole blocks.
void correlate(Windows x, const Vec* filter, Index terms, Vec* y, Index count) {
  const auto run = [&](auto step) {
    for (Index i = 0; i < count; i += kBlock) {
      Vec sums[kBlock] = {};
      const Vec* at = x.first + i * step;
      for (Index k = 0; k < terms; ++k, at += x.spacing) {
        const Vec factor = filter[k];
        TSFAST_UNROLL for (int j = 0; j < kBlock; ++j) sums[j] += factor * at[j * step];
      }
      TSFAST_UNROLL for (int j = 0; j < kBlock; ++j) y[i + j] = sums[j];
    }
  };
  x.step == 1 ? run(std::integral_constant<Index, 1>{}) : run(x.step);
}

struct Convolution {
  RealIn<3> x;
  DenseIn<2> weight;  // [C, taps]
  DenseIn<1> bias;
  Index stride, dilation, before, after;  // the last two count zeros
  auto fields() { return std::tie(x, weight, bias, stride, dilation, before, after); }

  Index taps() const { return weight.size[1]; }
  Index reach() const { return (taps() - 1) * dilation; }
  Index padded() const { return before + x.size[1] + after + kBlock * (stride + dilation); }
  Team team(Index length) const { return Team(Tile::count_in(x), length * taps() + 8 * x.size[1]); }
  void load_filter(const Tile& tile, Vec* to) const {
    tile.load({weight.data, {x.size[0], taps(), x.size[2]}, {0, 1, taps()}}, to);
  }
};

void grouped_conv_forward(const Convolution& conv, RealOut<3> y) {
  const Index length = y.size[1];
  conv.team(length).run([&](const Share& share) {
    Scratch x(conv.padded()), filter(conv.taps()), result(length + kBlock);
    x.clear();
    for (Index number = share.begin; number < share.end; ++number) {
      const Tile tile(conv.x, number);
      tile.load(conv.x, x + conv.before);
      conv.load_filter(tile, filter);
      correlate({x, conv.stride, conv.dilation}, filter, conv.taps(), result, length);
      if (conv.bias) {
        const Vec bias = tile.load_one({conv.bias.data, {y.size[0], 1, y.size[2]}, {0, 0, 1}});
        for (Index t = 0; t < length; ++t) result[t] += bias;
      }
      tile.store(result, y);
    }
  });
}

void grouped_conv_backward(const Convolution& conv, RealIn<3> dy, RealOut<3> dx,
                           DenseOut<2> dweight, DenseOut<1> dbias) {
  const Index length = dy.size[1], taps = conv.taps(), reach = conv.reach();
  const Team team = conv.team(2 * length).summing(dweight.numel());
  const SharedSum weight_sum(team, dweight), bias_sum(team, dbias);
  team.run([&](const Share& share) {
    Scratch x(conv.padded()), margined(reach + conv.padded()), back(conv.padded());
    Scratch filter(taps + kBlock);
    x.clear();
    margined.clear();
    Vec* grad = margined + reach;
    float *weights = weight_sum.start(share), *biases = bias_sum.start(share);
    for (Index number = share.begin; number < share.end; ++number) {
      const Tile tile(conv.x, number);
      tile.load(dy, grad);
      if (biases) {
        Vec total{};
        for (Index t = 0; t < length; ++t) total += grad[t];
        for (int lane = 0; lane < tile.count; ++lane) biases[tile.channel[lane]] += total[lane];
      }
      if (weights) {
        tile.load(conv.x, x + conv.before);
        correlate({x, conv.dilation, conv.stride}, grad, length, filter, taps);
        lanes_to_rows(
            tile.count, taps, [&](Index k) { return filter[k]; },
            [&](int lane, Index k, auto lanes, Vec value) {
              float* at = weights + tile.channel[lane] * taps + k;
              lanes.store(at, lanes.load(at) + value);
            });
      }
      if (!dx) continue;
      conv.load_filter(tile, filter);
      if (conv.stride == 1) {
        correlate({grad + conv.before, 1, -conv.dilation}, filter, taps, back + conv.before,
                  dx.size[1]);
      } else {
        back.clear();
        for (Index t = 0; t < length; ++t) {
          Vec* window = back + t * conv.stride;
          for (Index k = 0; k < taps; ++k) window[k * conv.dilation] += filter[k] * grad[t];
        }
      }
      tile.store(back + conv.before, dx);
    }
  });
  weight_sum.finish();
  bias_sum.finish();
}

TSFAST_EXPORT(grouped_conv_forward);
TSFAST_EXPORT(grouped_conv_backward);

}  // namespace
}  // namespace tsfast
