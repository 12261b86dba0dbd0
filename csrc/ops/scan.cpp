// Mamba's selective scan: h = exp(Δ·A) · h + Δ·u·B at each step, and y = Σ_n C·h + D·u.
//
// Channels lie in the vector lanes. The states of one channel do not depend on each other, so a few
// at a time go through all the steps in registers. Backward computes them again, and holds only
// those few for one vector of channels.
#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/tile.h"

namespace tsfast {
namespace {

constexpr int kGroup = 4;  // states at a time

template <class T>
struct System {
  Dense<RealAs<T>, 3> u, delta;  // [batch, steps, channels]
  Dense<T, 2> a;                 // [channels, states]
  Dense<RealAs<T>, 3> b, c;      // [batch, steps, states]
  Dense<T, 1> skip;              // [channels], or absent
  auto fields() { return std::tie(u, delta, a, b, c, skip); }
};

// Calls body(size, first), where `size()` is a constant expression.
template <class Body>
void for_groups(Index states, Body body) {
  Index first = 0;
  for (; first + kGroup <= states; first += kGroup) {
    body(std::integral_constant<int, kGroup>{}, first);
  }
  for (; first < states; ++first) body(std::integral_constant<int, 1>{}, first);
}

// One vector of channels of one batch item, with a value for each step.
struct Column {
  const System<const float>& system;
  const Index steps = system.u.size[1], channels = system.u.size[2], states = system.a.size[1];
  Scratch<> delta{steps}, drive{steps};  // the second is Δ·u
  Scratch<float> b_values{steps * states}, c_values{steps * states};
  const float *b = nullptr, *c = nullptr;  // of the item
  Index item = -1, first = 0;
  Mask lanes{};

  void load(Index new_item, Index new_first) {
    if (new_item != item) {
      b = as_floats(system.b.at(new_item), steps * states, b_values);
      c = as_floats(system.c.at(new_item), steps * states, c_values);
    }
    item = new_item;
    first = new_first;
    lanes = Mask(lanes_at(first, channels));
    for (Index t = 0; t < steps; ++t) {
      delta[t] = read(system.delta, t);
      drive[t] = delta[t] * read(system.u, t);
    }
  }

  Vec read(const DenseRealIn<3>& x, Index t) const { return lanes.load(x.at(item, t, first)); }
  void write(const DenseRealOut<3>& y, Index t, Vec value) const {
    if (y) lanes.store(y.at(item, t, first), value);
  }
  Vec skip() const { return system.skip ? lanes.load(system.skip.data + first) : Vec{}; }

  Vec rate(Index state) const {
    Vec values{};
    for (int i = 0; i < lanes_at(first, channels); ++i) values[i] = *system.a.at(first + i, state);
    return values;
  }

  // Calls visit(t, h, decays) after each step of the `Size` states from `state` on.
  template <int Size, class Visit>
  TSFAST_INLINE void run(Index state, Visit visit) const {
    Vec h[Size] = {}, rates[Size], decays[Size];
    for (int n = 0; n < Size; ++n) rates[n] = rate(state + n);
    const float* b = this->b + state;
    for (Index t = 0; t < steps; ++t, b += states) {
      TSFAST_UNROLL for (int n = 0; n < Size; ++n) {
        decays[n] = exp_anywhere(delta[t] * rates[n]);
        h[n] = decays[n] * h[n] + drive[t] * b[n];
      }
      visit(t, h, decays);
    }
  }
};

void selective_scan_forward(const System<const float>& system, DenseRealOut<3> y) {
  const Index steps = y.size[1], vectors = ceil_div(y.size[2], kLanes), states = system.a.size[1];
  Team(y.size[0] * vectors, 16 * steps * states).run([&](const Share& share) {
    Column column{system};
    Scratch total(steps);
    for (Index number = share.begin; number < share.end; ++number) {
      column.load(number / vectors, number % vectors * kLanes);
      total.clear();
      for_groups(states, [&](auto size, Index state) {
        const float* c = column.c + state;
        constexpr int kSize = size();
        column.run<kSize>(state, [&](Index t, const Vec* h, const Vec*) {
          Vec sum = total[t];
          TSFAST_UNROLL for (int n = 0; n < kSize; ++n) sum += h[n] * c[t * states + n];
          total[t] = sum;
        });
      });
      for (Index t = 0; t < steps; ++t) {
        if (system.skip) total[t] += column.skip() * column.read(system.u, t);
        column.write(y, t, total[t]);
      }
    }
  });
}

// Adds the sum of the lanes of values[t · pitch] to to[t · stride], for each step.
void add_lanes(const Vec* values, Index pitch, Index steps, float* to, Index stride) {
  for (Index first = 0; first < steps; first += kLanes) {
    const int count = lanes_at(first, steps);
    Vec block[kLanes], total{};
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i) {
      block[i] = i < count ? values[(first + i) * pitch] : Vec{};
    }
    transpose(block);
    TSFAST_UNROLL for (int i = 0; i < kLanes; ++i) total += block[i];
    for (int i = 0; i < count; ++i) to[(first + i) * stride] += total[i];
  }
}

void selective_scan_backward(const System<const float>& system, DenseRealIn<3> dy,
                             const System<float>& grads) {
  const Index steps = dy.size[1], channels = dy.size[2], states = system.a.size[1];
  const Team team =
      Team(dy.size[0], 48 * steps * states * ceil_div(channels, kLanes)).summing(system.a.numel());
  const SharedSum rate_sum(team, grads.a), skip_sum(team, grads.skip);
  team.run([&](const Share& share) {
    Column column{system};
    Scratch incoming(steps), ddelta(steps), ddrive(steps);
    Scratch hs((steps + 1) * kGroup), decays(steps * kGroup);
    Scratch<float> db(steps * states), dc(steps * states);
    float *rates = rate_sum.start(share), *skips = skip_sum.start(share);

    // The terms of the gradients of B and C take the places of values that are no longer needed.
    const auto through_states = [&](auto size, Index state) {
      constexpr int kSize = size();
      column.run<kSize>(state, [&](Index t, const Vec* h, const Vec* factors) {
        std::copy_n(h, kSize, hs + (t + 1) * kGroup);
        std::copy_n(factors, kSize, decays + t * kGroup);
      });
      std::fill_n(hs.data(), kGroup, Vec{});
      Vec carried[kSize] = {}, a[kSize], da[kSize] = {};
      for (int n = 0; n < kSize; ++n) a[n] = column.rate(state + n);
      for (Index t = steps - 1; t >= 0; --t) {
        const float *b = column.b + t * states + state, *c = column.c + t * states + state;
        Vec *before = hs + t * kGroup, *factor = decays + t * kGroup;
        Vec to_delta = ddelta[t], to_drive = ddrive[t];
        TSFAST_UNROLL for (int n = 0; n < kSize; ++n) {
          const Vec dh = carried[n] + incoming[t] * c[n];
          carried[n] = dh * factor[n];
          const Vec dexponent = carried[n] * before[n];
          to_delta += dexponent * a[n];
          da[n] += dexponent * column.delta[t];
          to_drive += dh * b[n];
          factor[n] = dh * column.drive[t];
          before[kGroup + n] *= incoming[t];
        }
        ddelta[t] = to_delta;
        ddrive[t] = to_drive;
      }
      for (int n = 0; n < kSize; ++n) {
        const Index own = state + n;
        if (grads.b) add_lanes(decays + n, kGroup, steps, db + own, states);
        if (grads.c) add_lanes(hs + kGroup + n, kGroup, steps, dc + own, states);
        for (int i = 0; rates && i < lanes_at(column.first, channels); ++i) {
          rates[(column.first + i) * states + own] += da[n][i];
        }
      }
    };
    for (Index item = share.begin; item < share.end; ++item) {
      db.clear();
      dc.clear();
      for (Index first = 0; first < channels; first += kLanes) {
        column.load(item, first);
        for (Index t = 0; t < steps; ++t) incoming[t] = column.read(dy, t);
        ddelta.clear();
        ddrive.clear();
        for_groups(states, through_states);
        Vec dskip{};
        for (Index t = 0; t < steps; ++t) {
          const Vec u = column.read(system.u, t);
          column.write(grads.u, t, ddrive[t] * column.delta[t] + incoming[t] * column.skip());
          column.write(grads.delta, t, ddelta[t] + ddrive[t] * u);
          dskip += incoming[t] * u;
        }
        if (skips) column.lanes.store(skips + first, column.lanes.load(skips + first) + dskip);
      }
      if (grads.b) convert(db, steps * states, grads.b.at(item));
      if (grads.c) convert(dc, steps * states, grads.c.at(item));
    }
  });
  rate_sum.finish();
  skip_sum.finish();
}

TSFAST_EXPORT(selective_scan_forward);
TSFAST_EXPORT(selective_scan_backward);

}  // namespace
}  // namespace tsfast
