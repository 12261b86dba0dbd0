// The activations, each with its derivative. tsfast/reference/feed_forward.py has them in this
// order.
#pragma once

#include "simd/piecewise.h"

namespace tsfast {

enum class Activation { Relu, Gelu, GeluTanh, Silu, Tanh, Sigmoid, LeakyRelu, Elu, Identity };

struct Activated {
  Vec value, derivative;
};

#if defined(__AVX512F__)
// Φ(-x), and GELU's derivative at -x.
inline double normal_tail(double x) { return std::erfc(x / std::sqrt(2.0)) / 2; }
inline const Piecewise kNormalTail(normal_tail), kGeluTail([](double x) {
  return normal_tail(x) - x * std::exp(-x * x / 2) / std::sqrt(2 * kPi);
});

TSFAST_INLINE Activated gelu(Vec x) {
  const Vec tail = kNormalTail(abs(x)), derivative = kGeluTail(abs(x));
  // An infinite x has the derivative NaN, as in torch.
  return {x * (x < 0 ? tail : 1.f - tail), (x < 0 ? derivative : 1.f - derivative) + (x - x)};
}
#else
TSFAST_INLINE Activated gelu(Vec x) {
  const Gaussian normal(x);
  return {x * normal.cumulative, normal.cumulative + x * normal.density};
}
#endif

// Derivatives follow torch's formulas, so they are zero wherever a value has saturated.
template <Activation Kind>
TSFAST_INLINE Activated activated(Vec x) {
  if constexpr (Kind == Activation::Relu) {
    return {at_least(x, Vec{}), x <= 0 ? Vec{} : splat(1)};
  } else if constexpr (Kind == Activation::Gelu) {
    return gelu(x);
  } else if constexpr (Kind == Activation::GeluTanh) {
    const Vec square = at_most(x * x, splat(400));  // the gate has saturated long before
    const Vec gate = sigmoid(x * (1.59576912f + 0.07135481627f * square)), value = x * gate;
    return {value, gate + value * (1.f - gate) * (1.59576912f + 0.2140644488f * square)};
  } else if constexpr (Kind == Activation::Silu) {
    const Vec gate = sigmoid(x), value = x * gate;
    return {value, gate + value * (1.f - gate)};
  } else if constexpr (Kind == Activation::Tanh) {
    const Vec value = tanh(x);
    return {value, 1.f - value * value};
  } else if constexpr (Kind == Activation::Sigmoid) {
    const Vec value = sigmoid(x);
    return {value, value * (1.f - value)};
  } else if constexpr (Kind == Activation::LeakyRelu) {
    const Vec derivative = x > 0 ? splat(1) : splat(0.01f);
    return {x * derivative, derivative};
  } else if constexpr (Kind == Activation::Elu) {
    const Exponential e(at_most(at_least(x, splat(kUnderflow)), Vec{}));
    return {x >= 0 ? x : e.minus_one(), e.value()};
  } else {
    return {x, splat(1)};
  }
}

// The chain rule. As in torch, an inactive ReLU stops even an infinite gradient.
template <Activation Kind>
TSFAST_INLINE Vec chained(Vec grad, Vec derivative) {
  if constexpr (Kind == Activation::Relu) return derivative == 0 ? Vec{} : grad * derivative;
  return grad * derivative;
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
