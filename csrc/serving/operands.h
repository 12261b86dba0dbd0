// How a row of float32 activations becomes the left factor of a low-precision matmul.
// tsfast/serving/packing.py prepares the weights to match.
#pragma once

#include "simd/dot.h"

namespace tsfast {

constexpr int kRotated = 16;  // int8 rows are padded to a multiple of this

template <int Distance = 1>
TSFAST_INLINE Vec hadamard(Vec x) {
  const Vec signs = lane_numbers() & Distance ? splat(-1) : splat(1);
  x = x * signs + shuffle<Across<Distance>>(x, x);
  if constexpr (2 * Distance < kLanes) return hadamard<2 * Distance>(x);
  return x;
}

// to = x ∘ gains. With `rotates`, each group of kRotated values is then multiplied by a Hadamard
// matrix, which spreads an outlier over the group. Returns the largest magnitude, or NaN.
TSFAST_INLINE float rescale(const float* x, const float* gains, bool rotates, Index depth,
                            float* to) {
  constexpr int kParts = kRotated / kLanes;
  IntVec top{};  // as integers, NaN is larger than any number
  const auto group = [&](Index k, auto read) __attribute__((always_inline)) {
    Vec parts[kParts];
    TSFAST_UNROLL for (int i = 0; i < kParts; ++i) {
      parts[i] = read(k + i * kLanes) * load(gains + k + i * kLanes);
      if (rotates) parts[i] = hadamard(parts[i]);
    }
    TSFAST_UNROLL for (int distance = 1; distance < kParts; distance *= 2) {
      TSFAST_UNROLL for (int i = 0; i < kParts; ++i) {
        if (!rotates || i & distance) continue;
        const Vec a = parts[i], b = parts[i | distance];
        parts[i] = a + b, parts[i | distance] = a - b;
      }
    }
    TSFAST_UNROLL for (int i = 0; i < kParts; ++i) {
      store(to + k + i * kLanes, parts[i]);
      const IntVec size = (IntVec)abs(parts[i]);
      top = top > size ? top : size;
    }
  };
  Index k = 0;
  for (; k + kRotated <= depth; k += kRotated) group(k, [=](Index i) { return load(x + i); });
  if (k < depth) {
    group(k, [=](Index i) { return Mask(std::max(0, lanes_at(i, depth))).load(x + i); });
  }
  return across_lanes((Vec)top, [](Vec a, Vec b) { return (IntVec)a > (IntVec)b ? a : b; })[0];
}

// Rounds to integers from -127 to 127, and adds `bias`. Returns what the integer 1 stands for.
TSFAST_INLINE float quantize(const float* x, float top, int bias, Index depth, float* words) {
  using Bytes = std::uint8_t __attribute__((vector_size(kLanes)));
  const float unit = std::max(top, 1e-35f) * (1.f / 127), factor = 1 / unit;
  for (Index k = 0; k < depth; k += kLanes) {
    const Vec shifted = load(x + k) * factor + (kRoundingShift + bias);
    const Bytes bytes = __builtin_convertvector((BitVec)shifted, Bytes);
    std::memcpy(words + k / 4, &bytes, sizeof bytes);
  }
  return unit;
}

}  // namespace tsfast
