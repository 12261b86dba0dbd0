// Instance norm with RevIN's options. A band of series comes from memory once and stays in L2 for
// its other passes. Sums are measured from a value of the series itself, which is exact where it
// varies little around a large level.
#include "norm_arguments.h"
#include "simd/band.h"
#include "simd/math.h"

namespace tsfast {
namespace {

// A vector [C] as one value for each series of x.
In<3> per_series(const DenseIn<1>& values, const RealIn<3>& x) {
  return {values.data, {x.size[0], 1, x.size[2]}, {0, 0, 1}};
}

template <class Lanes>
TSFAST_INLINE Vec value_or(Lanes lanes, Rows<const float> row, Index j, float otherwise) {
  return row.data ? lanes.load(row.data + j) : splat(otherwise);
}

// y = (x - origin - offset) · scale + shift.
struct Map {
  Vec origin, offset, scale, shift;
};

// dx = dy · scale + (x - center) · to_spread + constant, or with `detach` only the first term.
struct Adjoint {
  Vec scale, to_spread, constant, to_center;
};

template <class T>
struct Statistics {
  View<T, 3> center, std;
  auto fields() { return std::tie(center, std); }
};

struct NormOptions {
  float eps;
  bool unbiased, detach, subtract_last;
  auto fields() { return std::tie(eps, unbiased, detach, subtract_last); }
};

void instance_norm_forward(RealIn<3> x, const Affine<const float>& affine,
                           const NormOptions& options, RealOut<3> y,
                           const Statistics<float>& found) {
  const Bands bands(x);
  const Index length = bands.length;
  bands.team(12).run([&](const Share& share) {
    const BandOf inputs(bands, x), weights(bands, per_series(affine.weight, x)),
        biases(bands, per_series(affine.bias, x));
    const BandOf outputs(bands, y), centers(bands, found.center), spreads(bands, found.std);
    Scratch<TwoSums> sum_memory(bands.pitch / kLanes);
    Scratch<Map> map_memory(bands.pitch / kLanes);
    TwoSums* sums = sum_memory;
    Map* maps = map_memory;
    for (Index i = share.begin; i < share.end; ++i) {
      const Band band = bands[i];
      const auto from = inputs.rows(band), gain = weights.rows(band), shift = biases.rows(band);
      const auto to = outputs.rows(band), middle = centers.rows(band), spread = spreads.rows(band);
      sum_band(length, band.width, sums, [=](Index t, Index j, auto lanes) {
        return TwoSums{stream_in(lanes, from, t, j) - lanes.load(from[0] + j)};
      });
      for_vectors(band.width, [=](Index j, auto lanes) {
        at(maps, j) = Map{lanes.load(from[0] + j), at(sums, j).first / float(length), Vec{}, Vec{}};
      });
      sum_band(length, band.width, sums, [=](Index t, Index j, auto lanes) {
        const Vec centred = lanes.load(from[t] + j) - at(maps, j).origin - at(maps, j).offset;
        return TwoSums{centred * centred};
      });
      for_vectors(band.width, [=](Index j, auto lanes) {
        Map& map = at(maps, j);
        const Vec deviation =
            sqrt(at(sums, j).first / float(length - options.unbiased) + options.eps);
        if (options.subtract_last) {
          map.origin = lanes.load(from[length - 1] + j);
          map.offset = Vec{};
        }
        map.scale = value_or(lanes, gain, j, 1) / deviation;
        map.shift = value_or(lanes, shift, j, 0);
        lanes.store(middle.data + j, map.origin + map.offset);
        lanes.store(spread.data + j, deviation);
      });
      for_band(length, band.width, [=](Index t, Index j, auto lanes) {
        const Map& map = at(maps, j);
        const Vec centred = lanes.load(from[t] + j) - map.origin - map.offset;
        stream_out(lanes, to, t, j, centred * map.scale + map.shift);
      });
      for (const auto* result : {&outputs, &centers, &spreads}) result->finish(band);
    }
  });
}

void add_to_channels(Vec value, Band band, Index j, Index channels, float* totals) {
  for (Index lane = 0, c = (band.first + j) % channels; totals && lane < lanes_at(j, band.width);
       ++lane) {
    totals[c] += value[lane];
    if (++c == channels) c = 0;
  }
}

// `subtract_last` comes only with `detach`, and its centre then still carries a gradient. The saved
// mean is rounded, so what it misses is measured again.
void instance_norm_backward(RealIn<3> x, const Affine<const float>& affine,
                            const NormOptions& options, const Statistics<const float>& found,
                            RealIn<3> dy, const Statistics<const float>& dfound, RealOut<3> dx,
                            const Affine<float>& daffine) {
  const Bands bands(x);
  const Index length = bands.length;
  const Team team = bands.team(16);
  const SharedSum weight_sum(team, daffine.weight), bias_sum(team, daffine.bias);
  const bool reads_x = daffine.weight || !options.detach;
  team.run([&](const Share& share) {
    const BandOf inputs(bands, reads_x ? x : RealIn<3>{}),
        weights(bands, per_series(affine.weight, x)), centers(bands, found.center),
        spreads(bands, found.std), grads(bands, dy), center_grads(bands, dfound.center),
        spread_grads(bands, dfound.std);
    const BandOf results(bands, dx);
    Scratch<TwoSums> sum_memory(2 * bands.pitch / kLanes);
    Scratch<Adjoint> map_memory(bands.pitch / kLanes);
    TwoSums *sums = sum_memory, *misses = sums + bands.pitch / kLanes;
    Adjoint* maps = map_memory;
    float *weight_part = weight_sum.start(share), *bias_part = bias_sum.start(share);
    for (Index i = share.begin; i < share.end; ++i) {
      const Band band = bands[i];
      const auto from = inputs.rows(band), grad = grads.rows(band), middle = centers.rows(band);
      const auto gain = weights.rows(band), spread = spreads.rows(band);
      const auto dmiddle = center_grads.rows(band), dspread = spread_grads.rows(band);
      const auto centred = [=](Index t, Index j, auto lanes) {
        return reads_x ? stream_in(lanes, from, t, j) - lanes.load(middle.data + j) : Vec{};
      };
      sum_band(reads_x && !options.subtract_last ? length : 0, band.width, misses,
               [=](Index t, Index j, auto lanes) { return TwoSums{centred(t, j, lanes)}; });
      sum_band(length, band.width, sums, [=](Index t, Index j, auto lanes) {
        const Vec g = stream_in(lanes, grad, t, j);
        return TwoSums{g, g * centred(t, j, lanes)};
      });
      for_vectors(band.width, [&](Index j, auto lanes) {
        const Vec inverse = lanes.only(1.f / lanes.load(spread.data + j));
        const Vec miss = at(misses, j).first / float(length), total = at(sums, j).first;
        const Vec along = (at(sums, j).second - miss * total) * inverse;
        add_to_channels(along, band, j, bands.channels, weight_part);
        add_to_channels(total, band, j, bands.channels, bias_part);
        const Vec scale = value_or(lanes, gain, j, 1) * inverse;
        const Vec to_center = value_or(lanes, dmiddle, j, 0) - total * scale;
        const Vec to_spread = (value_or(lanes, dspread, j, 0) - along * scale) * inverse /
                              float(length - options.unbiased);
        at(maps, j) = {scale, to_spread, to_center / float(length) - miss * to_spread, to_center};
      });
      if (!dx) continue;
      const auto to = results.rows(band);
      for_band(length, band.width, [=](Index t, Index j, auto lanes) {
        const Adjoint& map = at(maps, j);
        Vec value = lanes.load(grad[t] + j) * map.scale;
        if (!options.detach)
          value += (lanes.load(from[t] + j) - lanes.load(middle.data + j)) * map.to_spread +
                   map.constant;
        stream_out(lanes, to, t, j,
                   options.subtract_last && t == length - 1 ? value + map.to_center : value);
      });
      results.finish(band);
    }
  });
  weight_sum.finish();
  bias_sum.finish();
}

TSFAST_EXPORT(instance_norm_forward);
TSFAST_EXPORT(instance_norm_backward);

}  // namespace
}  // namespace tsfast
