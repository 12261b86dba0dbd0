// The rescaling that undoes an instance norm.
#include "simd/band.h"

namespace tsfast {
namespace {

// With few channels a contiguous batch item is one run of floats, along which a value for each
// channel repeats. `Pattern` reads the vector of those values that starts at any channel.
class Pattern {
 public:
  static constexpr Index kMostChannels = 47;

  template <class... Views>
  static bool suits(const RealIn<3>& x, const Views&... others) {
    const Index channels = x.size[2];
    const auto runs = [=](const auto& y) {
      return !y || (y.stride[2] == 1 && y.stride[1] == channels);
    };
    return channels <= kMostChannels && x.size[1] >= kLanes && runs(x) && (runs(others) && ...);
  }

  Pattern(const In<3>& values, Index item) {
    const Index channels = values.size[2];
    for (Index i = 0; i < channels + kLanes; ++i) {
      values_[i] = i < channels ? *values.at(item, 0, i) : values_[i - channels];
    }
  }
  Vec from(Index channel) const { return load(values_ + channel); }

 private:
  float values_[kMostChannels + kLanes];
};

// Calls body(offset, its channel, which of the period's vectors it is, lanes) along a batch item.
template <class Body>
TSFAST_INLINE void for_run(Index length, Index channels, Body body) {
  Index channel = 0, phase = 0;
  const Index step = kLanes % channels;
  for_vectors(length * channels, [&](Index i, auto lanes) __attribute__((always_inline)) {
    body(i, channel, phase, lanes);
    channel += channel + step < channels ? step : step - channels;
    phase = phase + 1 < channels ? phase + 1 : 0;
  });
}

Team team_of_items(const RealIn<3>& x) {
  return {x.size[0], 4 * x.size[1] * x.size[2] / kLanes + 40};
}

void rescale_runs(RealIn<3> x, In<3> scale, In<3> shift, RealOut<3> y) {
  team_of_items(x).run([=](const Share& share) {
    for (Index b = share.begin; b < share.end; ++b) {
      const Pattern factor(scale, b), offset(shift, b);
      for_run(x.size[1], x.size[2],
              [&, from = x.at(b), to = y.at(b)](Index i, Index c, Index, auto lanes) {
                lanes.store(to + i, lanes.load(from + i) * factor.from(c) + offset.from(c));
              });
    }
  });
}

// `sums` is kLanes rows of a value for each channel.
void store_channel_sums(const Vec* sums, Index channels, float* to) {
  for_vectors(channels, [=](Index j, auto lanes) {
    Vec total{};
    for (Index row = 0; row < kLanes; ++row) total += lanes.load(floats(sums) + row * channels + j);
    lanes.store(to + j, total);
  });
}

void rescale_runs_backward(RealIn<3> x, In<3> scale, RealIn<3> dy, RealOut<3> dx, Out<3> dscale,
                           Out<3> dshift) {
  const Index channels = x.size[2];
  team_of_items(x).run([=](const Share& share) {
    Vec plain[Pattern::kMostChannels], along[Pattern::kMostChannels];
    for (Index b = share.begin; b < share.end; ++b) {
      const Pattern factor(scale, b);
      for (Index i = 0; i < channels; ++i) plain[i] = along[i] = Vec{};
      const auto from = dscale ? x.at(b) : nullptr, grad = dy.at(b);
      const auto to = dx.at(b);
      for_run(x.size[1], channels, [&](Index i, Index c, Index phase, auto lanes) {
        const Vec g = lanes.load(grad + i);
        if (to) lanes.store(to + i, g * factor.from(c));
        if (from) along[phase] += g * lanes.load(from + i);
        plain[phase] += g;
      });
      if (dscale) store_channel_sums(along, channels, dscale.at(b));
      if (dshift) store_channel_sums(plain, channels, dshift.at(b));
    }
  });
}

void rescale_forward(RealIn<3> x, In<3> scale, In<3> shift, RealOut<3> y) {
  if (Pattern::suits(x, y)) return rescale_runs(x, scale, shift, y);
  const Bands bands(x);
  bands.team(8).run([&](const Share& share) {
    const BandOf inputs(bands, x), scales(bands, scale), shifts(bands, shift);
    const BandOf outputs(bands, y);
    for (Index i = share.begin; i < share.end; ++i) {
      const Band band = bands[i];
      const auto from = inputs.rows(band), factor = scales.rows(band), offset = shifts.rows(band);
      for_band(bands.length, band.width,
               [=, to = outputs.rows(band)](Index t, Index j, auto lanes) {
                 const Vec scaled = stream_in(lanes, from, t, j) * lanes.load(factor.data + j);
                 stream_out(lanes, to, t, j, scaled + lanes.load(offset.data + j));
               });
      outputs.finish(band);
    }
  });
}

void rescale_backward(RealIn<3> x, In<3> scale, In<3> /*shift*/, RealIn<3> dy, RealOut<3> dx,
                      Out<3> dscale, Out<3> dshift) {
  if (Pattern::suits(x, dy, dx, dscale, dshift)) {
    return rescale_runs_backward(x, scale, dy, dx, dscale, dshift);
  }
  const Bands bands(x);
  bands.team(8).run([&](const Share& share) {
    const BandOf inputs(bands, dscale ? x : RealIn<3>{}), scales(bands, scale), grads(bands, dy);
    const BandOf results(bands, dx), scale_grads(bands, dscale), shift_grads(bands, dshift);
    Scratch<TwoSums> sums(bands.pitch / kLanes);
    for (Index i = share.begin; i < share.end; ++i) {
      const Band band = bands[i];
      const auto from = inputs.rows(band), factor = scales.rows(band), grad = grads.rows(band);
      const auto to = results.rows(band), dfactor = scale_grads.rows(band),
                 doffset = shift_grads.rows(band);
      sum_band(bands.length, band.width, sums, [=](Index t, Index j, auto lanes) {
        const Vec g = stream_in(lanes, grad, t, j);
        if (to.data) stream_out(lanes, to, t, j, g * lanes.load(factor.data + j));
        return TwoSums{g, from.data ? g * stream_in(lanes, from, t, j) : Vec{}};
      });
      for_vectors(band.width, [&](Index j, auto lanes) {
        if (dshift) lanes.store(doffset.data + j, at(sums.data(), j).first);
        if (dscale) lanes.store(dfactor.data + j, at(sums.data(), j).second);
      });
      for (const auto* result : {&results, &scale_grads, &shift_grads}) result->finish(band);
    }
  });
}

TSFAST_EXPORT(rescale_forward);
TSFAST_EXPORT(rescale_backward);

}  // namespace
}  // namespace tsfast
