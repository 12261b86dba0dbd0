// A training batch norm over the middle axis of [B, C, L], with an activation before or after it.
//
// A thread takes whole channels, so the later passes over a channel find it in cache, and each pass
// computes the activation only once.
#include <cmath>

#include "activation.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

struct Norm {
  DenseRealIn<3> x;
  DenseIn<1> weight, bias;  // either may be absent
  Activation activation;
  bool activates_first;
  float eps;
  auto fields() { return std::tie(x, weight, bias, activation, activates_first, eps); }

  Index count() const { return x.size[0] * x.size[2]; }
  float gain(Index channel) const { return weight ? weight.data[channel] : 1.f; }
  float shift(Index channel) const { return bias ? bias.data[channel] : 0.f; }
  Index vectors() const { return x.size[0] * ceil_div(x.size[2], kLanes); }
  Team team() const { return Team(x.size[1], 30 * vectors()); }

  // A small channel has the next one prefetched, and its own results a pass early. Those of a large
  // one would leave L2 before their use, so it prefetches a few of its own rows ahead.
  bool is_large() const { return count() > 16 << 10; }
  Index ahead() const {
    return x.size[2] * (is_large() ? x.size[1] * ceil_div(512, x.size[2]) : 1);
  }

  // Calls body(offset in x, number of the vector, lanes) over a channel. Returns the sums of its
  // pairs, which are float32 over a short run and double beyond.
  template <class Body>
  std::array<double, 2> sums(Index channel, Body body) const {
    constexpr Index kRun = 64;
    std::array<double, 2> totals{};
    Vec first{}, second{};
    const auto flush = [&] {
      totals[0] += sum_lanes(std::exchange(first, Vec{}));
      totals[1] += sum_lanes(std::exchange(second, Vec{}));
    };
    each(channel, [&](Index at, Index number, auto lanes) __attribute__((always_inline)) {
      const std::array<Vec, 2> terms = body(at, number, lanes);
      first += lanes.only(terms[0]);
      second += lanes.only(terms[1]);
      if (number % kRun == kRun - 1) flush();
    });
    flush();
    return totals;
  }

  template <class Body>
  TSFAST_INLINE void each(Index channel, Body body) const {
    const Index length = x.size[2], pitch = x.size[1] * length;
    for (Index row = 0, number = 0; row < x.size[0]; ++row) {
      const Index start = row * pitch + channel * length;
      for_vectors(length, [&](Index j, auto lanes)
                              __attribute__((always_inline)) { body(start + j, number++, lanes); });
    }
  }

  // Calls body(before, after) with the two activations, of which one is the identity.
  template <class Body>
  void with_activations(Body body) const {
    const auto identity = [](Vec value) __attribute__((always_inline)) {
      return activated<Activation::Identity>(value);
    };
    with_activation(activation, [&](auto kind) {
      const auto chosen = [](Vec value) __attribute__((always_inline)) {
        return activated<decltype(kind)::value>(value);
      };
      activates_first ? body(chosen, identity) : body(identity, chosen);
    });
  }
};

using Terms = std::array<Vec, 2>;

// `rest` holds what rounding took from each mean, which matters where the values vary little.
void activation_batch_norm_forward(const Norm& norm, DenseRealOut<3> y, DenseOut<1> mean,
                                   DenseOut<1> variance, DenseOut<1> rest) {
  const auto x = norm.x.data;
  const Index ahead = norm.ahead();
  const bool large = norm.is_large();
  norm.team().run([&](const Share& share) {
    Scratch memory(norm.vectors());
    Vec* values = memory;
    norm.with_activations([&](auto before, auto after) {
      for (Index c = share.begin; c < share.end; ++c) {
        const float rough = norm.sums(c, [=](Index at, Index i,
                                             auto lanes) __attribute__((always_inline)) {
          prefetch(x + at + ahead);
          return Terms{values[i] = before(lanes.load(x + at)).value, Vec{}};
        })[0] / norm.count();
        const auto [total, squares] =
            norm.sums(c, [=](Index at, Index i, auto) __attribute__((always_inline)) {
              if (!large) prefetch(y.data + at);
              return Terms{values[i] - rough, (values[i] - rough) * (values[i] - rough)};
            });
        const double offset = total / norm.count();
        const float centre = mean.data[c] = rough + offset;
        const float lost = rest.data[c] = offset - (double(centre) - rough);
        variance.data[c] = std::max(squares / norm.count() - offset * offset, 0.0);
        const float scale = norm.gain(c) / std::sqrt(variance.data[c] + norm.eps);
        const float shift = norm.shift(c) - lost * scale;
        norm.each(c, [=](Index at, Index i, auto lanes) __attribute__((always_inline)) {
          if (large) prefetch(y.data + at + ahead);
          lanes.store(y.data + at, after((values[i] - centre) * scale + shift).value);
        });
      }
    });
  });
}

void activation_batch_norm_backward(const Norm& norm, DenseIn<1> mean, DenseIn<1> variance,
                                    DenseIn<1> rest, DenseRealIn<3> dy, DenseRealOut<3> dx,
                                    DenseOut<1> dweight, DenseOut<1> dbias) {
  const auto x = norm.x.data;
  const Index ahead = norm.ahead();
  const bool large = norm.is_large();
  norm.team().run([&](const Share& share) {
    Scratch memory(2 * norm.vectors());
    Vec *normed = memory, *kept = memory + norm.vectors();
    norm.with_activations([&](auto before, auto after) {
      for (Index c = share.begin; c < share.end; ++c) {
        const float centre = mean.data[c], lost = rest.data[c];
        const float inverse = 1 / std::sqrt(variance.data[c] + norm.eps);
        const float gain = norm.gain(c), shift = norm.shift(c);
        const bool first = norm.activates_first;
        const auto [total, along] =
            norm.sums(c, [=](Index at, Index i, auto lanes) __attribute__((always_inline)) {
              prefetch(x + at + ahead);
              prefetch(dy.data + at + ahead);
              if (dx && !large) prefetch(dx.data + at);
              const Activated input = before(lanes.load(x + at));
              const Vec value = normed[i] = (input.value - centre - lost) * inverse;
              const Vec derivative = after(value * gain + shift).derivative,
                        g = lanes.load(dy.data + at) * derivative;
              kept[i] = first ? input.derivative : g;
              return Terms{g, g * value};
            });
        if (dweight) dweight.data[c] = along;
        if (dbias) dbias.data[c] = total;
        if (!dx) continue;
        const float level = total / norm.count(), tilt = along / norm.count();
        norm.each(c, [=](Index at, Index i, auto lanes) __attribute__((always_inline)) {
          if (large) prefetch(dx.data + at + ahead);
          if (large && first) prefetch(dy.data + at + ahead);
          const Vec g = first ? lanes.load(dy.data + at) : kept[i];
          const Vec value = (g - level - normed[i] * tilt) * (gain * inverse);
          lanes.store(dx.data + at, first ? value * kept[i] : value);
        });
      }
    });
  });
}

TSFAST_EXPORT(activation_batch_norm_forward);
TSFAST_EXPORT(activation_batch_norm_backward);

}  // namespace
}  // namespace tsfast
