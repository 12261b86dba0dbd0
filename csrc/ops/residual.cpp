// LayerNorm(x + dropout(update)). Backward forms the sum again. The update may be absent.
// Without a bias it is RMSNorm, which subtracts no mean.
#include "encoder.h"
#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/random.h"

namespace tsfast {
namespace {

constexpr Index kGroup = 8;

// Wide rows have their features in the lanes. A few go through each stage together, so that their
// short chains of sums and roots overlap.
class Standardized {
 public:
  Standardized(Index width, const Seed& seed, bool centres)
      : numbering(seed),
        centres(centres),
        width_(width),
        pitch_(round_up(width, kLanes)),
        values_(kGroup * pitch_) {}

  TSFAST_INLINE void measure(Pointer<const Real> x, Pointer<const Real> update,
                             const Dropout& dropout, float eps, Index first, Index count) {
    const Index width = width_;
    const float share = 1.f / width;
    float means[kGroup];
    for (Index r = 0; r < count; ++r) {
      const Index at = (first + r) * width;
      const float origin = centres ? x[at] : 0;  // exact where a row varies little around a level
      float* row = (*this)[r];
      Vec total{};
      for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
        const Vec change =
            update ? dropout.apply(lanes.load(update + at + j), numbering.consecutive(at + j))
                   : Vec{};
        const Vec value = lanes.only(lanes.load(x + at + j) - origin + change);
        store(row + j, value);
        total += value;
      });
      means[r] = centres ? sum_lanes(total) * share : 0;
    }
    for (Index r = 0; r < count; ++r) {
      float* row = (*this)[r];
      Vec total{};
      for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
        const Vec value = lanes.only(load(row + j) - means[r]);
        store(row + j, value);
        total += value * value;
      });
      scale[r] = 1 / __builtin_sqrtf(sum_lanes(total) * share + eps);
    }
  }

  float* operator[](Index row) const { return values_ + row * pitch_; }  // centred, not yet scaled
  float scale[kGroup];
  const Numbering numbering;
  const bool centres;

 private:
  Index width_, pitch_;
  Scratch<float> values_;
};

// Narrow rows go in the lanes, kLanes at a time, and then no sum crosses a vector.
constexpr Index kWidestInLanes = 32;

struct InLanes {
  const Index width;
  const Numbering numbering;
  const bool centres;
  Vec values[kWidestInLanes];  // centred, not yet scaled
  Vec kept[kWidestInLanes];    // the dropout's factors, in the order of the input
  Vec scale;

  void measure(Pointer<const Real> x, Pointer<const Real> update, const Dropout dropout, float eps,
               Index first, int count) {
    float sums[kLanes * kWidestInLanes];
    const Index width = this->width, size = count * width, at = first * width;
    float* factors = floats(kept);
    for_vectors(size, [&](Index i, auto lanes) __attribute__((always_inline)) {
      const Vec factor = dropout ? dropout.factor(numbering.consecutive(at + i)) : splat(1);
      store(factors + i, factor);
      store(sums + i, update ? lanes.load(update + at + i) * factor : Vec{});
    });
    for (Index r = 0; r < size; r += width) {
      const float origin = centres ? x[at + r] : 0;
      for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
        lanes.store(sums + r + j, lanes.load(x + at + r + j) - origin + lanes.load(sums + r + j));
      });
    }
    if (count < kLanes) std::fill_n(values, width, Vec{});
    transpose({sums, width}, count, width, {floats(values), kLanes});
    Vec total{}, squares{};
    for (Index j = 0; j < width; ++j) total += values[j];
    const Vec mean = centres ? total * (1.f / width) : Vec{};
    for (Index j = 0; j < width; ++j) {
      values[j] -= mean;
      squares += values[j] * values[j];
    }
    scale = lane_numbers() < count ? 1.f / sqrt(squares * (1.f / width) + eps) : Vec{};
  }
};

void narrow_rows_forward(const Residual<const float>& in, const ResidualOptions& options,
                         const Share& share, const Merged<Real, 2>& y) {
  const Dropout dropout(options.seed, options.rate);
  const float *weight = in.weight.data, *bias = in.bias.data;
  InLanes rows{in.x.size[1], Numbering(options.seed), bool(in.bias)};
  for (Index first = share.begin; first < share.end; first += kLanes) {
    const int count = lanes_at(first, share.end);
    rows.measure(in.x.data, in.update.data, dropout, options.eps, first, count);
    const Vec scale = rows.scale;
    for (Index j = 0; j < rows.width; ++j)
      rows.values[j] = rows.values[j] * scale * weight[j] + (bias ? bias[j] : 0);
    transpose({floats(rows.values), kLanes}, rows.width, count, {y.at(first), rows.width});
  }
}

void narrow_rows_backward(const Residual<const float>& in, const ResidualOptions& options,
                          const Merged<const Real, 2>& dy, const Share& share,
                          const Residual<float>& din, float* dweight, float* dbias) {
  const Index width = in.x.size[1];
  const Dropout dropout(options.seed, options.rate);
  const float* weight = in.weight.data;
  InLanes rows{width, Numbering(options.seed), bool(in.bias)};
  Vec grad[kWidestInLanes], weight_run[kWidestInLanes] = {}, bias_run[kWidestInLanes] = {};
  for (Index first = share.begin, done = 1; first < share.end; first += kLanes, ++done) {
    const int count = lanes_at(first, share.end);
    rows.measure(in.x.data, in.update.data, dropout, options.eps, first, count);
    if (count < kLanes) std::fill_n(grad, width, Vec{});
    transpose({dy.at(first), width}, count, width, {floats(grad), kLanes});
    const Vec scale = rows.scale;
    Vec total{}, along{};
    for (Index j = 0; j < width; ++j) {
      const Vec g = grad[j], product = g * rows.values[j] * scale;
      weight_run[j] += product;
      bias_run[j] += g;
      total += g * weight[j];
      along += product * weight[j];
    }
    if (din.x || din.update) {
      const Vec mean = in.bias ? total * (1.f / width) : Vec{};
      const Vec trend = along * (1.f / width) * scale;
      for (Index j = 0; j < width; ++j) {
        grad[j] = (grad[j] * weight[j] - mean - rows.values[j] * trend) * scale;
      }
      const bool in_place = din.x && din.x.data.is_float();
      float* result = in_place ? din.x.at(first).as<float>() : floats(rows.values);
      transpose({floats(grad), kLanes}, width, count, {result, width});
      if (din.x && !in_place) convert(result, count * width, din.x.at(first));
      for_vectors(din.update ? count * width : 0,
                  [&, to = din.update.data + first * width](Index i, auto lanes) {
                    lanes.store(to + i, lanes.load(result + i) * load(floats(rows.kept) + i));
                  });
    }
    if (done % 128 && first + kLanes < share.end) continue;
    for (Index j = 0; j < width; ++j) {
      if (dweight) dweight[j] += sum_lanes(weight_run[j]);
      if (dbias) dbias[j] += sum_lanes(bias_run[j]);
      weight_run[j] = bias_run[j] = Vec{};
    }
  }
}

Team team_for(const Merged<const Real, 2>& x) {
  return {x.size[0], 30 * ceil_div(x.size[1], kLanes) + 30};
}

void residual_norm_backward(const Residual<const float>& in, const ResidualOptions& options,
                            Merged<const Real, 2> dy, const Residual<float>& din) {
  const Team team = team_for(in.x);
  const SharedSum weight_sum(team, din.weight), bias_sum(team, din.bias);
  team.run([&, in, dy, din](const Share& share) {
    const Index width = in.x.size[1], pitch = round_up(width, kLanes);
    const Dropout dropout(options.seed, options.rate);
    float *weight_part = weight_sum.start(share), *bias_part = bias_sum.start(share);
    if (width <= kWidestInLanes) {
      return narrow_rows_backward(in, options, dy, share, din, weight_part, bias_part);
    }
    Standardized group(width, options.seed, bool(in.bias));
    Scratch<float> sums(2 * pitch);  // of a run of rows, so that rounding errors stay small
    float *weight_run = sums, *bias_run = sums + pitch;
    sums.clear();
    for (Index first = share.begin, done = 1; first < share.end; first += kGroup, ++done) {
      const Index count = std::min(kGroup, share.end - first);
      group.measure(in.x.data, in.update.data, dropout, options.eps, first, count);
      float means[kGroup], trends[kGroup];
      for (Index r = 0; r < count; ++r) {
        const float *row = group[r], scale = group.scale[r];
        const auto grad = dy.at(first + r);
        Vec total{}, along{};
        for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
          const Vec g = lanes.load(grad + j), product = g * load(row + j) * scale;
          const Vec w = lanes.load(in.weight.data + j);
          store(weight_run + j, load(weight_run + j) + product);
          store(bias_run + j, load(bias_run + j) + g);
          total += g * w;
          along += product * w;
        });
        means[r] = in.bias ? sum_lanes(total) * (1.f / width) : 0;
        trends[r] = sum_lanes(along) * (1.f / width) * scale;
      }
      for (Index r = 0; (din.x || din.update) && r < count; ++r) {
        const Index at = (first + r) * width;
        const float *row = group[r], scale = group.scale[r], mean = means[r], trend = trends[r];
        for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
          const Vec g = lanes.load(dy.data + at + j) * lanes.load(in.weight.data + j);
          const Vec value = (g - mean - load(row + j) * trend) * scale;
          if (din.x) lanes.store(din.x.data + at + j, value);
          if (din.update) {
            lanes.store(din.update.data + at + j,
                        dropout.apply(value, group.numbering.consecutive(at + j)));
          }
        });
      }
      if (done % 32 && first + kGroup < share.end) continue;
      if (weight_part) add_to(weight_part, weight_run, width);
      if (bias_part) add_to(bias_part, bias_run, width);
      sums.clear();
    }
  });
  weight_sum.finish();
  bias_sum.finish();
}

TSFAST_EXPORT(residual_norm_backward);

}  // namespace

void residual_norm_forward(const Residual<const float>& in, const ResidualOptions& options,
                           Merged<Real, 2> y) {
  team_for(in.x).run([=](const Share& share) {
    const Index width = in.x.size[1];
    const Dropout dropout(options.seed, options.rate);
    if (width <= kWidestInLanes) return narrow_rows_forward(in, options, share, y);
    Standardized group(width, options.seed, bool(in.bias));
    for (Index first = share.begin; first < share.end; first += kGroup) {
      const Index count = std::min(kGroup, share.end - first);
      group.measure(in.x.data, in.update.data, dropout, options.eps, first, count);
      for (Index r = 0; r < count; ++r) {
        const float *row = group[r], scale = group.scale[r];
        const auto to = y.at(first + r);
        for_vectors(width, [=](Index j, auto lanes) __attribute__((always_inline)) {
          const Vec shift = in.bias ? lanes.load(in.bias.data + j) : Vec{};
          lanes.store(to + j, load(row + j) * scale * lanes.load(in.weight.data + j) + shift);
        });
      }
    }
  });
}

TSFAST_EXPORT(residual_norm_forward);

}  // namespace tsfast
