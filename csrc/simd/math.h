// Elementary functions on vectors, good to a few float32 ulps. NaN in gives NaN out.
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

// exp(x) = scale · (1 + excess), for |x| <= 87.
struct Exponential {
  Vec scale, excess;

  TSFAST_INLINE explicit Exponential(Vec x) {
    const Vec shifted = x * 1.44269504f + kRoundingShift;
    const Vec power = shifted - kRoundingShift;
    const Vec r = x - power * 0.693359375f + power * 2.12194440e-4f;
    scale = (Vec)(((BitVec)shifted << 23) + 0x3f800000u);
    const Vec tail = (((r * (1.f / 720) + 1.f / 120) * r + 1.f / 24) * r + 1.f / 6) * r + 0.5f;
    excess = tail * (r * r) + r;
  }
};

// For x <= 87. Zero below -60, so that products of results stay clear of slow denormals.
TSFAST_INLINE Vec exp(Vec x) {
  const Exponential e(at_least(x, splat(-60.f)));
  return x < -60.f ? Vec{} : e.scale * e.excess + e.scale;
}

// For any x, with infinities and denormals as the C library has them.
TSFAST_INLINE Vec exp_anywhere(Vec x) {
  const Exponential e(at_most(at_least(x, splat(-120.f)), splat(120.f)) * 0.5f);
  const Vec root = e.scale * e.excess + e.scale;
  return root * root;
}

// For |x| <= π/2.
TSFAST_INLINE Vec near_sine(Vec x) {
  const Vec s = x * x;
  const Vec tail = ((s * (-1.f / 39916800) + 1.f / 362880) * s - 1.f / 5040) * s + 1.f / 120;
  return x + x * s * (tail * s - 1.f / 6);
}

// A minimax rational fit on [-8.2, 8.2], beyond which tanh rounds to ±1. The division runs on a
// unit of its own, beside the multiplications.
TSFAST_INLINE Vec tanh(Vec x) {
  x = at_most(at_least(x, splat(-8.2f)), splat(8.2f));
  const Vec s = x * x;
  const Vec above =
      (((s * 1.490329704e-08f + 2.168325302e-05f) * s + 3.559531446e-03f) * s + 1.343454124e-01f) *
          s +
      1.f;
  const Vec below =
      (((s * 8.396449778e-07f + 3.391054366e-04f) * s + 2.611918958e-02f) * s + 4.676786950e-01f) *
          s +
      1.f;
  return x * above / below;
}

// The standard normal distribution, by Abramowitz and Stegun 7.1.26 (absolute error 1e-7).
struct Gaussian {
  Vec density, cumulative;

  TSFAST_INLINE explicit Gaussian(Vec x) {
    const Vec size = at_most(abs(x), splat(9.f));
    const Exponential e(size * size * -0.5f);
    const Vec bell = e.scale * e.excess + e.scale;
    const Vec t = reciprocal(size * 0.23164189f + 1.f);
    const Vec series =
        (((t * 0.5307027145f - 0.7265760135f) * t + 0.7107068705f) * t - 0.142248368f) * t +
        0.127414796f;
    density = bell * 0.39894228f;
    cumulative = 0.5f + flip_sign(0.5f - series * t * bell, x);
  }
};

}  // namespace tsfast
