// The activations, each with its derivative. tsfast/reference/feed_forward.py has them in this
// order.
#pragma once

#include "simd/math.h"

namespace tsfast {

enum class Activation { Relu, Gelu, GeluTanh, Silu, Tanh, Sigmoid, LeakyRelu, Elu, Identity };

struct Activated {
  Vec value, slope;
};

// Exact in relative terms on both sides, which 1/2 + tanh(x / 2) / 2 is not. A gate may end at
// zero below -60, but a sigmoid's logarithm must stay finite as long as torch's does.
template <bool kWholeRange = false>
TSFAST_INLINE Activated logistic(Vec x) {
  const Vec decay = kWholeRange ? exp_anywhere(-abs(x)) : exp(-abs(x));
  const Vec larger = reciprocal(1.f + decay), smaller = decay * larger;
  return {x < 0 ? smaller : larger, smaller * larger};
}

template <Activation Kind>
TSFAST_INLINE Activated activated(Vec x) {
  if constexpr (Kind == Activation::Relu) {
    return {at_least(x, Vec{}), x <= 0 ? Vec{} : splat(1)};
  } else if constexpr (Kind == Activation::Gelu) {
    const Gaussian normal(x);
    const Vec near = at_most(at_least(x, splat(-9.f)), splat(9.f));  // where the density ends
    return {x * normal.cumulative, normal.cumulative + near * normal.density};
  } else if constexpr (Kind == Activation::GeluTanh) {
    const Vec near = at_most(at_least(x, splat(-20.f)), splat(20.f));
    const Activated gate = logistic(near * (1.59576912f + 0.07135481627f * near * near));
    return {x * gate.value,
            gate.value + near * gate.slope * (1.59576912f + 0.2140644488f * near * near)};
  } else if constexpr (Kind == Activation::Silu) {
    const Activated gate = logistic(x);
    return {x * gate.value, gate.value + x * gate.slope};
  } else if constexpr (Kind == Activation::Tanh) {
    const Vec value = tanh(x);
    return {value, 1.f - value * value};
  } else if constexpr (Kind == Activation::Sigmoid) {
    return logistic<true>(x);
  } else if constexpr (Kind == Activation::LeakyRelu) {
    const Vec slope = x > 0 ? splat(1) : splat(0.01f);
    return {x * slope, slope};
  } else if constexpr (Kind == Activation::Elu) {
    const Exponential e(at_most(at_least(x, splat(-60.f)), Vec{}));
    return {x > 0 ? x : e.scale * e.excess + (e.scale - 1.f), e.scale * e.excess + e.scale};
  } else {
    return {x, splat(1)};
  }
}

// Calls body(kind), where `kind()` is a constant expression.
template <int First = 0, class Body>
void with_activation(Activation activation, Body body) {
  constexpr Activation kFirst{First};
  if constexpr (kFirst != Activation::Identity) {
    if (activation != kFirst) return with_activation<First + 1>(activation, body);
  }
  body(std::integral_constant<Activation, kFirst>{});
}

}  // namespace tsfast
