// Elementary functions on vectors, good to a few float32 ulps over the whole range, subnormal
// results included. NaN in gives NaN out.
#pragma once

#include "simd/vec.h"

namespace tsfast {

constexpr double kPi = 3.14159265358979323846;

// Both return `value` when it is NaN.
#if defined(__AVX512F__)
TSFAST_INLINE Vec at_least(Vec value, Vec floor) {
  return _mm512_maskz_max_ps(0xffff, floor, value);
}
TSFAST_INLINE Vec at_most(Vec value, Vec ceiling) {
  return _mm512_maskz_min_ps(0xffff, ceiling, value);
}
#elif defined(__AVX2__)
TSFAST_INLINE Vec at_least(Vec value, Vec floor) { return _mm256_max_ps(floor, value); }
TSFAST_INLINE Vec at_most(Vec value, Vec ceiling) { return _mm256_min_ps(ceiling, value); }
#else
TSFAST_INLINE Vec at_least(Vec value, Vec floor) { return floor > value ? floor : value; }
TSFAST_INLINE Vec at_most(Vec value, Vec ceiling) { return ceiling < value ? ceiling : value; }
#endif

TSFAST_INLINE Vec abs(Vec x) { return (Vec)((BitVec)x & 0x7fffffffu); }

// `value`, negated where `sign` is negative.
TSFAST_INLINE Vec flip_sign(Vec value, Vec sign) {
  return (Vec)((BitVec)value ^ ((BitVec)sign & 0x80000000u));
}

TSFAST_INLINE Vec sqrt(Vec x) {
#if defined(__AVX512F__)
  return _mm512_maskz_sqrt_ps(0xffff, x);
#elif defined(__AVX2__)
  return _mm256_sqrt_ps(x);
#else
  TSFAST_UNROLL for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
#endif
}

// 1 / x for finite, normal x. A 512-bit division takes as long as 30 multiplications.
TSFAST_INLINE Vec reciprocal(Vec x) {
#if defined(__AVX512F__)
  const Vec estimate = _mm512_maskz_rcp14_ps(0xffff, x);
  return estimate + estimate * (1.f - x * estimate);
#else
  return 1.f / x;
#endif
}

// Adding this rounds a small float to an integer, which is then the sum's low bits.
constexpr float kRoundingShift = 12582912.f;

// Below this, exp(x) rounds to zero.
constexpr float kUnderflow = -104.5f;

// exp(x) = 2^n · (1 + r · series), for x from kUnderflow to 71.
//
// `scale` is 2^(n + 24), and the series carries the 2^-24. So only the last multiplication can
// have a subnormal result, and it rounds once. Where the result is zero, as for a masked score,
// `scale` is itself zero: nothing underflows, which would take an Intel CPU a hundred cycles.
struct Exponential {
  static constexpr float kOne = 0x1p-24f;
  Vec scale, r, series;

  // With a `headroom`, `scale` is smaller by so many powers of two.
  TSFAST_INLINE explicit Exponential(Vec x, Vec headroom = Vec{}) {
    const Vec shift = kRoundingShift + 127 + 24 - headroom, shifted = x * 1.44269504f + shift;
    const Vec n = shifted - shift;
    scale = (Vec)((BitVec)shifted << 23);
    r = x - n * 0.693359375f + n * 2.12194440e-4f;
    series = r * (0.00830922851f * kOne) + 0.0418845398f * kOne;  // a minimax fit
    series = ((series * r + 0.16667144f * kOne) * r + 0.499992893f * kOne) * r + kOne;
  }

  TSFAST_INLINE Vec value() const { return (series * r + kOne) * scale; }
  TSFAST_INLINE Vec minus_one() const { return series * scale * r + (scale * kOne - 1.f); }
};

// For x <= 71, as in a softmax.
TSFAST_INLINE Vec exp(Vec x) { return Exponential(at_least(x, splat(kUnderflow))).value(); }

// For any x.
TSFAST_INLINE Vec exp_anywhere(Vec x) {
  if (__builtin_expect(!any(x > 71.f), true)) return exp(x);
  const Exponential e(at_most(at_least(x, splat(kUnderflow)), splat(89)),
                      x > 0 ? splat(25) : Vec{});
  return e.value() * (x > 0 ? splat(0x1p25f) : splat(1));
}

// Accurate in relative terms for negative x too, which 1/2 + tanh(x / 2) / 2 is not.
TSFAST_INLINE Vec sigmoid(Vec x) {
  const Vec decay = exp(-abs(x));
  return (x < 0 ? decay : splat(1)) / (1.f + decay);
}

// For |x| <= π/2.
TSFAST_INLINE Vec near_sine(Vec x) {
  const Vec s = x * x;
  const Vec tail = ((s * (-1.f / 39916800) + 1.f / 362880) * s - 1.f / 5040) * s + 1.f / 120;
  return x + x * s * (tail * s - 1.f / 6);
}

// A minimax rational fit, whose division runs on a unit of its own, beside the multiplications.
// It is a few ulps off, so it would saturate at the wrong place: the tails are 1 - 2 exp(-2|x|).
TSFAST_INLINE Vec tanh(Vec x) {
  const Vec s = x * x;
  const Vec above =
      (((s * 1.490329704e-08f + 2.168325302e-05f) * s + 3.559531446e-03f) * s + 1.343454124e-01f) *
          s +
      1.f;
  const Vec below =
      (((s * 8.396449778e-07f + 3.391054366e-04f) * s + 2.611918958e-02f) * s + 4.676786950e-01f) *
          s +
      1.f;
  const Vec y = x * above / below;
  const IntVec is_far = s > 25.f;
  if (__builtin_expect(!any(is_far), true)) return y;
  return is_far ? flip_sign(1.f - 2.f * exp(-2.f * abs(x)), x) : y;
}

// The standard normal distribution, by Abramowitz and Stegun 7.1.26 (absolute error 1e-7).
struct Gaussian {
  Vec density, cumulative;

  TSFAST_INLINE explicit Gaussian(Vec x) {
    const Vec size = at_most(abs(x), splat(14.46f));  // where the density underflows
    const Vec bell = Exponential(size * size * -0.5f).value();
    const Vec t = reciprocal(size * 0.23164189f + 1.f);
    const Vec series =
        (((t * 0.5307027145f - 0.7265760135f) * t + 0.7107068705f) * t - 0.142248368f) * t +
        0.127414796f;
    density = bell * 0.39894228f;
    const Vec tail = series * t * bell;
    cumulative = x < 0 ? tail : 1.f - tail;
  }
};

}  // namespace tsfast
