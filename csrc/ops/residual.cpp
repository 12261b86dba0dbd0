// LayerNorm(x + dropout(update)). Backward forms the sum again. The update may be absent.
// Without a bias it is RMSNorm, which subtracts no mean.
#include "encoder.h"
#include "simd/math.h"
#include "simd/run.h"

namespace tsfast {
namespace {

constexpr Index kGroup = 8;

// Some rows of the inputs, as floats.
struct Terms {
  const float *x, *update, *mask;
  Upcoming next_x, next_update;

  Terms(Run& run, const Residual<const float>& in, Index first, Index count) {
    run.select(first * in.x.size[1], count * in.x.size[1]);
    x = run.read(in.x.data), update = run.read(in.update.data), mask = run.mask();
    next_x = run.next(in.x.data), next_update = run.next(in.update.data);
  }

  // Measuring from an origin in the row is exact where it varies little around a large level.
  template <class Lanes>
  TSFAST_INLINE Vec sum(Index i, Lanes lanes, float origin) const {
    const Vec change = update ? masked(lanes.load(update + i), mask, i, lanes) : Vec{};
    return lanes.load(x + i) - origin + change;
  }
};

// Wide rows have their features in the lanes. A few go through each stage together, so that their
// short chains of sums and roots overlap.
class Standardized {
 public:
  Standardized(Index width, bool centres)
      : centres(centres),
        width_(width),
        pitch_(round_up(width, kLanes)),
        values_(kGroup * pitch_) {}

  TSFAST_INLINE void measure(const Terms terms, float eps, Index count) {
    const Index width = width_;
    const float share = 1.f / width;
    float means[kGroup];
    for (Index r = 0; r < count; ++r) {
      const float origin = centres ? terms.x[r * width] : 0;
      float* row = (*this)[r];
      Vec total{};
      for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
        const Vec value = lanes.only(terms.sum(r * width + j, lanes, origin));
        store(row + j, value);
        total += value;
        terms.next_x(r * width + j);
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
        terms.next_update(r * width + j);
      });
      scale[r] = 1 / __builtin_sqrtf(sum_lanes(total) * share + eps);
    }
  }

  float* operator[](Index row) const { return values_ + row * pitch_; }  // centred, not yet scaled
  float scale[kGroup];
  const bool centres;

 private:
  Index width_, pitch_;
  Scratch<float> values_;
};

// Narrow rows go in the lanes, kLanes at a time, and then no sum crosses a vector.
constexpr Index kWidestInLanes = 32;

struct InLanes {
  const Index width;
  const bool centres;
  Vec values[kWidestInLanes];  // centred, not yet scaled
  Vec scale;

  void measure(const Terms terms, float eps, int count) {
    float sums[kLanes * (kWidestInLanes + 1)];
    const Index width = this->width;
    for (Index r = 0; r < count * width; r += width) {
      const float origin = centres ? terms.x[r] : 0;
      for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
        store(sums + r + j, terms.sum(r + j, lanes, origin));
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
  Run run(kLanes * in.x.size[1], options.seed, options.rate);
  const float *weight = in.weight.data, *bias = in.bias.data;
  InLanes rows{in.x.size[1], bool(in.bias)};
  for (Index first = share.begin; first < share.end; first += kLanes) {
    const int count = lanes_at(first, share.end);
    rows.measure(Terms(run, in, first, count), options.eps, count);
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
  Run run(kLanes * width, options.seed, options.rate);
  const float* weight = in.weight.data;
  InLanes rows{width, bool(in.bias)};
  Vec grad[kWidestInLanes], weight_run[kWidestInLanes] = {}, bias_run[kWidestInLanes] = {};
  for (Index first = share.begin, done = 1; first < share.end; first += kLanes, ++done) {
    const int count = lanes_at(first, share.end);
    const Terms terms(run, in, first, count);
    rows.measure(terms, options.eps, count);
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
      float *dx = run.write(din.x.data), *dupdate = run.write(din.update.data);
      float* result = dx ? dx : dupdate;
      transpose({floats(grad), kLanes}, width, count, {result, width});
      for_vectors(dupdate ? count * width : 0, [=](Index i, auto lanes) {
        lanes.store(dupdate + i, masked(lanes.load(result + i), terms.mask, i, lanes));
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
    float *weight_part = weight_sum.start(share), *bias_part = bias_sum.start(share);
    if (width <= kWidestInLanes) {
      return narrow_rows_backward(in, options, dy, share, din, weight_part, bias_part);
    }
    Standardized group(width, bool(in.bias));
    Run run(kGroup * width, options.seed, options.rate);
    const float *weight = in.weight.data, *bias = in.bias.data;
    Scratch<float> sums(2 * pitch);  // of a run of rows, so that rounding errors stay small
    float *weight_run = sums, *bias_run = sums + pitch;
    sums.clear();
    for (Index first = share.begin, done = 1; first < share.end; first += kGroup, ++done) {
      const Index count = std::min(kGroup, share.end - first);
      const Terms terms(run, in, first, count);
      group.measure(terms, options.eps, count);
      const float* grads = run.read(dy.data);
      float *dx = run.write(din.x.data), *dupdate = run.write(din.update.data);
      const Upcoming next_dy = run.next(dy.data), next_dx = run.next(din.x.data),
                     next_dupdate = run.next(din.update.data);
      float means[kGroup], trends[kGroup];
      for (Index r = 0; r < count; ++r) {
        const float *row = group[r], *grad = grads + r * width, scale = group.scale[r];
        Vec total{}, along{};
        for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
          const Vec g = lanes.load(grad + j), product = g * load(row + j) * scale;
          const Vec w = lanes.load(weight + j);
          store(weight_run + j, load(weight_run + j) + product);
          store(bias_run + j, load(bias_run + j) + g);
          total += g * w;
          along += product * w;
          next_dy(r * width + j);
        });
        means[r] = bias ? sum_lanes(total) * (1.f / width) : 0;
        trends[r] = sum_lanes(along) * (1.f / width) * scale;
      }
      for (Index r = 0; (dx || dupdate) && r < count; ++r) {
        const Index at = r * width;
        const float *row = group[r], scale = group.scale[r], mean = means[r], trend = trends[r];
        for_vectors(width, [&](Index j, auto lanes) __attribute__((always_inline)) {
          const Vec g = lanes.load(grads + at + j) * lanes.load(weight + j);
          const Vec value = (g - mean - load(row + j) * trend) * scale;
          next_dx(at + j), next_dupdate(at + j);
          if (dx) lanes.store(dx + at + j, value);
          if (dupdate) lanes.store(dupdate + at + j, masked(value, terms.mask, at + j, lanes));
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
    if (width <= kWidestInLanes) return narrow_rows_forward(in, options, share, y);
    Standardized group(width, bool(in.bias));
    Run run(kGroup * width, options.seed, options.rate);
    const float *weight = in.weight.data, *bias = in.bias.data;
    for (Index first = share.begin; first < share.end; first += kGroup) {
      const Index count = std::min(kGroup, share.end - first);
      group.measure(Terms(run, in, first, count), options.eps, count);
      float* result = run.write(y.data);
      const Upcoming next_y = run.next(y.data);
      for (Index r = 0; r < count; ++r) {
        const float *row = group[r], scale = group.scale[r];
        float* to = result + r * width;
        for_vectors(width, [=](Index j, auto lanes) __attribute__((always_inline)) {
          next_y(r * width + j);
          const Vec shift = bias ? lanes.load(bias + j) : Vec{};
          lanes.store(to + j, load(row + j) * scale * lanes.load(weight + j) + shift);
        });
      }
    }
  });
}

TSFAST_EXPORT(residual_norm_forward);

}  // namespace tsfast
