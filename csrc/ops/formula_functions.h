// The operations that a formula may hold, by their names in Python.
#pragma once

#include <cmath>
#include <stdexcept>

#include "activation.h"
#include "simd/wide.h"

namespace tsfast {

// A name of up to 12 letters and digits as a number, which is `int(name, 36)` in Python.
constexpr Index operator""_op(const char* name, std::size_t length) {
  Index number = 0;
  for (std::size_t i = 0; i < length; ++i) {
    if (name[i] != '_') number = 36 * number + name[i] - (name[i] <= '9' ? '0' : 'a' - 10);
  }
  return number;
}

// Values are numbered: the inputs, then one for each step. A function has b equal to a, or zero.
// A "number" holds its value in `a`, and a float there is its bits.
struct Step {
  Index operation, a, b;
};

using Steps = Dense<const Index, 2>;

template <class Function>
TSFAST_INLINE Vec by_lanes(Function function, Vec a, Vec b) {
  for (int lane = 0; lane < kLanes; ++lane) a[lane] = function(a[lane], b[lane]);
  return a;
}

// sin(x + lead · π), with whole half-turns taken away in double, while that has the digits.
__attribute__((noinline)) inline Vec far_sine(Vec x, double lead) {
  if (any(abs(x) > 0x1p22f)) {
    return by_lanes([=](float a, float) { return lead ? std::cos(a) : std::sin(a); }, x, x);
  }
  const auto rounded = [](Wide value) { return value + 6755399441055744.0 + -6755399441055744.0; };
  const Wide halves = rounded(Wide(x) * (1 / kPi) + lead);
  const Vec y = near_sine((Wide(x) - (halves + -lead) * kPi).narrow());
  return (halves - rounded(halves * 0.5) * 2.0).narrow() == 0 ? y : -y;
}

// The same for a lead of 0 or 1/2, exact in relative terms. π comes in pieces so short that their
// products with a small count of half-turns are exact in float.
TSFAST_INLINE Vec sine(Vec x, float lead) {
  constexpr float kFar = 4096, kFirst = 3.140625f, kSecond = 1015.f / (1 << 20);
  constexpr float kThird = -1399.f / 4294967296.f, kRest = -1.11288634e-10f;
  const Vec shifted = x * float(1 / kPi) + lead + kRoundingShift;
  const Vec halves = shifted - kRoundingShift - lead;
  const Vec r = x - halves * kFirst - halves * kSecond - halves * kThird - halves * kRest;
  Vec y = flip_sign(near_sine(r), (Vec)((BitVec)shifted << 31));
  if (lead == 0) y = x == 0 ? x : y;  // keeps the sign of a zero
  return any(abs(x) > kFar) ? (abs(x) > kFar ? far_sine(x, lead) : y) : y;
}

// By the series of the arcsine, whose argument the half-angle formula keeps within ±1/2.
TSFAST_INLINE Vec arccosine(Vec x) {
  const IntVec is_far = abs(x) > 0.5f;
  const Vec square = is_far ? 0.5f - 0.5f * abs(x) : x * x, small = is_far ? sqrt(square) : x;
  Vec series = splat(1);
  TSFAST_UNROLL for (int n = 9; n > 0; --n) {
    series = 1.f + series * (square * float((2 * n - 1) * (2 * n - 1) / (2. * n * (2 * n + 1))));
  }
  const Vec angle = small * series;
  return is_far ? (x > 0 ? 2.f * angle : float(kPi) - 2.f * angle) : float(kPi / 2) - angle;
}

// For x = m · 2^e with m near 1, log m = 2 atanh((m - 1) / (m + 1)).
TSFAST_INLINE Vec logarithm(Vec x) {
  if (any(!(x >= 1e-37f && x <= 1e37f))) {
    return by_lanes([](float a, float) { return std::log(a); }, x, x);
  }
  const IntVec exponent = ((IntVec)x - 0x3f3504f3) >> 23;
  const Vec m = (Vec)((IntVec)x - exponent * (1 << 23)), s = (m - 1.f) / (m + 1.f), z = s * s;
  const Vec series = (((z * (2.f / 9) + 2.f / 7) * z + 2.f / 5) * z + 2.f / 3) * z + 2.f;
  return __builtin_convertvector(exponent, Vec) * 0.693147181f + s * series;
}

// Calls body(function), if the operation is a function with a derivative.
template <class Body>
bool with_function(Index operation, Body body) {
  const auto twice = [](Vec x) { return Activated{x, x}; };
  const auto use = [&](auto function) { return body(function), true; };
  const auto activate = [&](Activation activation) {
    with_activation(activation, [&](auto kind) {
      body([](Vec x) { return activated<decltype(kind)::value>(x); });
    });
    return true;
  };
  switch (operation) {
    case "exp"_op:
      return use([=](Vec x) { return twice(exp_anywhere(x)); });
    case "sin"_op:
      return use([](Vec x) { return Activated{sine(x, 0), sine(x, 0.5)}; });
    case "cos"_op:
      return use([](Vec x) { return Activated{sine(x, 0.5), -sine(x, 0)}; });
    case "sqrt"_op:
      return use([](Vec x) { return Activated{sqrt(x), 0.5f / sqrt(x)}; });
    case "acos"_op:
      return use([](Vec x) { return Activated{arccosine(x), -1.f / sqrt(1.f - x * x)}; });
    case "abs"_op:
      return use(
          [](Vec x) { return Activated{abs(x), abs(x) > 0 ? flip_sign(splat(1), x) : Vec{}}; });
    case "relu"_op:
      return activate(Activation::Relu);
    case "gelu"_op:
      return activate(Activation::Gelu);
    case "gelu_tanh"_op:
      return activate(Activation::GeluTanh);
    case "silu"_op:
      return activate(Activation::Silu);
    case "tanh"_op:
      return activate(Activation::Tanh);
    case "sigmoid"_op:
      return activate(Activation::Sigmoid);
    case "leaky_relu"_op:
      return activate(Activation::LeakyRelu);
    case "elu"_op:
      return activate(Activation::Elu);
    case "identity"_op:
      return activate(Activation::Identity);
  }
  return false;
}

// Calls body(function of two vectors). Beyond the arithmetic these have no backward, and only plans
// use them. A comparison gives 1 or 0. "keep" gives a where b is not 0, and otherwise -0, which
// changes no sum.
template <class Body>
void with_operator(Index operation, Body body) {
  const auto flag = [](IntVec holds) { return holds ? splat(1) : Vec{}; };
  switch (operation) {
    case "add"_op:
      return body([](Vec a, Vec b) { return a + b; });
    case "sub"_op:
      return body([](Vec a, Vec b) { return a - b; });
    case "mul"_op:
      return body([](Vec a, Vec b) { return a * b; });
    case "div"_op:
      return body([](Vec a, Vec b) { return a / b; });
    case "less"_op:
      return body([=](Vec a, Vec b) { return flag(a < b); });
    case "less_equal"_op:
      return body([=](Vec a, Vec b) { return flag(a <= b); });
    case "equal"_op:
      return body([=](Vec a, Vec b) { return flag(a == b); });
    case "not_equal"_op:
      return body([=](Vec a, Vec b) { return flag(a != b); });
    case "maximum"_op:
      return body([](Vec a, Vec b) { return a != a ? a : at_least(b, a); });
    case "minimum"_op:
      return body([](Vec a, Vec b) { return a != a ? a : at_most(b, a); });
    case "keep"_op:
      return body([](Vec a, Vec b) { return b != 0 ? a : splat(-0.f); });
    case "log"_op:
      return body([](Vec a, Vec) { return logarithm(a); });
  }
  float (*function)(float, float) = [&]() -> float (*)(float, float) {
    switch (operation) {
      case "pow"_op:
        return [](float a, float b) { return std::pow(a, b); };
      case "atan2"_op:
        return [](float a, float b) { return std::atan2(a, b); };
      case "fmod"_op:
        return [](float a, float b) { return std::fmod(a, b); };
      case "log1p"_op:
        return [](float a, float) { return std::log1p(a); };
      case "expm1"_op:
        return [](float a, float) { return std::expm1(a); };
      case "erf"_op:
        return [](float a, float) { return std::erf(a); };
      case "sinh"_op:
        return [](float a, float) { return std::sinh(a); };
      case "cosh"_op:
        return [](float a, float) { return std::cosh(a); };
      case "asinh"_op:
        return [](float a, float) { return std::asinh(a); };
      case "tan"_op:
        return [](float a, float) { return std::tan(a); };
      case "atan"_op:
        return [](float a, float) { return std::atan(a); };
      case "floor"_op:
        return [](float a, float) { return std::floor(a); };
      case "round"_op:
        return [](float a, float) { return std::nearbyint(a); };
    }
    throw std::invalid_argument("a formula has an unknown operation");
  }();
  body([=](Vec a, Vec b) { return by_lanes(function, a, b); });
}

}  // namespace tsfast
