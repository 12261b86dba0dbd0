// A vector of floats, held as doubles.
#pragma once

#include "simd/vec.h"

namespace tsfast {

// In two halves: GCC handles a vector wider than a register poorly.
struct Wide {
  using HalfVec = float __attribute__((vector_size(kLanes * 2)));
  using Doubles = double __attribute__((vector_size(kLanes * 4)));

  Doubles low{}, high{};

  Wide() = default;
  Wide(Doubles low, Doubles high) : low(low), high(high) {}

#if defined(__AVX512F__)
  TSFAST_INLINE explicit Wide(Vec value)
      : low(_mm512_maskz_cvtps_pd(0xff, _mm512_maskz_extractf32x8_ps(0xff, value, 0))),
        high(_mm512_maskz_cvtps_pd(0xff, _mm512_maskz_extractf32x8_ps(0xff, value, 1))) {}
  TSFAST_INLINE Vec narrow() const {
    return _mm512_maskz_insertf32x8(0xffff,
                                    _mm512_castps256_ps512(_mm512_maskz_cvtpd_ps(0xff, low)),
                                    _mm512_maskz_cvtpd_ps(0xff, high), 1);
  }
#elif defined(__AVX2__)
  TSFAST_INLINE explicit Wide(Vec value)
      : low(_mm256_cvtps_pd(_mm256_castps256_ps128(value))),
        high(_mm256_cvtps_pd(_mm256_extractf128_ps(value, 1))) {}
  TSFAST_INLINE Vec narrow() const {
    return _mm256_set_m128(_mm256_cvtpd_ps(high), _mm256_cvtpd_ps(low));
  }
#else
  TSFAST_INLINE explicit Wide(Vec value) : low{value[0], value[1]}, high{value[2], value[3]} {}
  TSFAST_INLINE Vec narrow() const {
    return Vec{float(low[0]), float(low[1]), float(high[0]), float(high[1])};
  }
#endif

  double operator[](int lane) const {
    return lane < kLanes / 2 ? low[lane] : high[lane - kLanes / 2];
  }
  TSFAST_INLINE Wide operator+(Wide other) const { return {low + other.low, high + other.high}; }
  TSFAST_INLINE Wide operator-(Wide other) const { return {low - other.low, high - other.high}; }
  TSFAST_INLINE Wide operator*(Wide other) const { return {low * other.low, high * other.high}; }
  TSFAST_INLINE Wide operator+(double shift) const { return {low + shift, high + shift}; }
  TSFAST_INLINE Wide operator*(double scale) const { return {low * scale, high * scale}; }
};

}  // namespace tsfast
