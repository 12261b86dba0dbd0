// Instance norm with RevIN's options, and the rescaling that undoes it. A tile is read once and
// stays in cache for all its passes; backward takes the moments again instead of saving the output.
#include "norm.h"

#include "simd/parallel.h"

namespace tsfast {
namespace {

void normalize_forward(In<3> x, DenseIn<1> weight, DenseIn<1> bias, float eps, bool unbiased,
                       bool /*detach*/, bool subtract_last, Out<3> y, Out<3> center, Out<3> std) {
  const Index length = x.size[1];
  Team(Tile::count_in(x), 12 * length).run([&](const Share& share) {
    Scratch values(length);
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      tile.load(x, values);
      const Vec last = values[length - 1];
      const Moments moments(tile, values, length, eps, unbiased);
      const Vec origin = subtract_last ? values[length - 1] : Vec{};
      const Vec scale = moments.inverse_std * (weight ? tile.load_channels(weight.data) : splat(1));
      const Vec shift = bias ? tile.load_channels(bias.data) : Vec{};
      for (Index t = 0; t < length; ++t) values[t] = (values[t] - origin) * scale + shift;
      tile.store(values, y);
      tile.store_one(subtract_last ? last : moments.mean, center);
      tile.store_one(moments.std, std);
    }
  });
}

// `subtract_last` comes only with `detach`, and its centre then still carries a gradient.
void normalize_backward(In<3> x, DenseIn<1> weight, DenseIn<1> /*bias*/, float eps, bool unbiased,
                        bool detach, bool subtract_last, In<3> dy, In<3> dcenter, In<3> dstd,
                        Out<3> dx, DenseOut<1> dweight, DenseOut<1> dbias) {
  const Index length = x.size[1];
  const Team team(Tile::count_in(x), 20 * length);
  const SharedSum weight_sum(team, dweight), bias_sum(team, dbias);
  team.run([&](const Share& share) {
    Scratch values(length), grad(length);
    float *weight_part = weight_sum.start(share), *bias_part = bias_sum.start(share);
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      tile.load(x, values);
      tile.load(dy, grad);
      const Moments moments(tile, values, length, eps, unbiased);
      const Vec origin = subtract_last ? values[length - 1] : Vec{};
      const Vec total =
          dbias || subtract_last ? sum_steps(length, [&](Index t) { return grad[t]; }) : Vec{};
      if (dbias) tile.add_to_channels(total, bias_part);
      if (dweight) {
        const Vec along =
            sum_steps(length, [&](Index t) { return grad[t] * (values[t] - origin); });
        tile.add_to_channels(along * moments.inverse_std, weight_part);
      }
      if (!dx) continue;
      Vec scale = weight ? tile.load_channels(weight.data) : splat(1);
      if (detach) scale *= moments.inverse_std;
      if (weight || detach) {
        for (Index t = 0; t < length; ++t) grad[t] *= scale;
      }
      if (subtract_last) grad[length - 1] += tile.load_one(dcenter) - total * scale;
      if (!detach) moments.backward(values, grad, tile.load_one(dcenter), tile.load_one(dstd));
      tile.store(grad, dx);
    }
  });
  weight_sum.finish();
  bias_sum.finish();
}

void rescale_forward(In<3> x, In<3> scale, In<3> shift, Out<3> y) {
  const Index length = x.size[1];
  Team(Tile::count_in(x), 8 * length).run([&](const Share& share) {
    Scratch values(length);
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      tile.load(x, values);
      const Vec factor = tile.load_one(scale), offset = tile.load_one(shift);
      for (Index t = 0; t < length; ++t) values[t] = values[t] * factor + offset;
      tile.store(values, y);
    }
  });
}

void rescale_backward(In<3> x, In<3> scale, In<3> /*shift*/, In<3> dy, Out<3> dx, Out<3> dscale,
                      Out<3> dshift) {
  const Index length = x.size[1];
  Team(Tile::count_in(x), 8 * length).run([&](const Share& share) {
    Scratch values(length), grad(length);
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      tile.load(dy, grad);
      if (dshift) tile.store_one(sum_steps(length, [&](Index t) { return grad[t]; }), dshift);
      if (dscale) {
        tile.load(x, values);
        tile.store_one(sum_steps(length, [&](Index t) { return grad[t] * values[t]; }), dscale);
      }
      if (!dx) continue;
      const Vec factor = tile.load_one(scale);
      for (Index t = 0; t < length; ++t) grad[t] *= factor;
      tile.store(grad, dx);
    }
  });
}

TSFAST_EXPORT(normalize_forward);
TSFAST_EXPORT(normalize_backward);
TSFAST_EXPORT(rescale_forward);
TSFAST_EXPORT(rescale_backward);

}  // namespace
}  // namespace tsfast
