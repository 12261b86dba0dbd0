// How a row of float32 activations becomes the left factor of an int8 matmul.
// tsfast/serving/packing.py prepares the weights to match.
#pragma once

#include "simd/dot.h"

namespace tsfast {

constexpr int kRotated = 16;  // int8 weights have a depth that is a multiple of this
// Both functions take four vectors at a time, and so write up to a multiple of this.
constexpr int kChunk = 4 * kLanes;

// Multiplies each group of kRotated values by a Hadamard matrix.
template <int Distance = 1>
TSFAST_INLINE void rotate(Vec (&x)[4]) {
  TSFAST_UNROLL for (int i = 0; i < 4; ++i) {
    if constexpr (Distance < kLanes) {
      const Vec signs = lane_numbers() & Distance ? splat(-1) : splat(1);
      x[i] = x[i] * signs + shuffle<Across<Distance>>(x[i], x[i]);
    } else if (constexpr int kOther = Distance / kLanes; !(i & kOther)) {
      const Vec a = x[i], b = x[i | kOther];
      x[i] = a + b, x[i | kOther] = a - b;
    }
  }
  if constexpr (2 * Distance < kRotated) rotate<2 * Distance>(x);
}

// to = x ∘ gains. With `rotates` it is then rotated, which spreads an outlier over its group.
// Returns the largest magnitude, or NaN.
TSFAST_INLINE float rescale(const float* x, const float* gains, bool rotates, Index depth,
                            float* to) {
  // As integers, NaN is larger than any number.
  const auto larger = [](Vec a, Vec b) {
    return (Vec)((IntVec)a > (IntVec)b ? (IntVec)a : (IntVec)b);
  };
  Vec top{};
  const auto chunk = [&](Index k, auto lanes_from) __attribute__((always_inline)) {
    Vec parts[4];
    TSFAST_UNROLL for (int i = 0; i < 4; ++i) {
      const auto lanes = lanes_from(k + i * kLanes);
      parts[i] = lanes.load(x + k + i * kLanes) * lanes.load(gains + k + i * kLanes);
    }
    if (rotates) rotate(parts);
    TSFAST_UNROLL for (int i = 0; i < 4; ++i) {
      store(to + k + i * kLanes, parts[i]);
      top = larger(top, abs(parts[i]));
    }
  };
  Index k = 0;
  for (; k + kChunk <= depth; k += kChunk) chunk(k, [](Index) { return AllLanes{}; });
  if (k < depth) chunk(k, [=](Index i) { return Mask(std::max(0, lanes_at(i, depth))); });
  return across_lanes(top, larger)[0];
}

// The lanes as bytes, in order. Each must fit one.
TSFAST_INLINE Vec low_bytes(const IntVec (&x)[4]) {
#if defined(__AVX512F__)
  const auto pair = [&](int i) { return _mm512_packs_epi32((__m512i)x[i], (__m512i)x[i + 1]); };
  const IntVec order = lane_numbers() % 4 * 4 + lane_numbers() / 4;
  return _mm512_maskz_permutexvar_ps(0xffff, (__m512i)order,
                                     (Vec)_mm512_packs_epi16(pair(0), pair(2)));
#elif defined(__AVX2__)
  const auto pair = [&](int i) { return _mm256_packs_epi32((__m256i)x[i], (__m256i)x[i + 1]); };
  const IntVec order = lane_numbers() % 2 * 4 + lane_numbers() / 2;
  return _mm256_permutevar8x32_ps((Vec)_mm256_packs_epi16(pair(0), pair(2)), (__m256i)order);
#else
  std::int8_t bytes[kChunk] __attribute__((aligned(4)));
  for (int i = 0; i < kChunk; ++i) bytes[i] = x[i / kLanes][i % kLanes];
  Vec words;
  std::memcpy(&words, bytes, sizeof words);
  return words;
#endif
}

// Rounds x / unit to integers, which must lie from -127 to 127, and adds `bias`, 0 or 128. With
// `KeepsRest`, x is left with what the rounding lost.
template <bool KeepsRest>
TSFAST_INLINE void quantize(float* x, float unit, int bias, Index depth, float* words) {
  const Vec shift = splat(kRoundingShift);
  const float factor = 1 / unit;
  for (Index k = 0; k < depth; k += kChunk) {
    IntVec integers[4];
    TSFAST_UNROLL for (int i = 0; i < 4; ++i) {
      float* at = x + k + i * kLanes;
      const Vec shifted = load(at) * factor + shift;
      integers[i] = (IntVec)shifted - (IntVec)shift;
      if (KeepsRest) store(at, load(at) - (shifted - shift) * unit);
    }
    store(words + k / 4, (Vec)((BitVec)low_bytes(integers) ^ bias * 0x01010101u));
  }
}

}  // namespace tsfast
