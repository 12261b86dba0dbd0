// Instance norm of one tile, for the kernels that fuse it.
#pragma once

#include "simd/math.h"
#include "simd/tile.h"

namespace tsfast {

// Σ term(t), in short runs: they overlap in the pipeline, and rounding errors stay small.
template <class Term>
TSFAST_INLINE Vec sum_steps(Index length, Term term) {
  Vec total{};
  for (Index first = 0; first < length; first += 32) {
    Vec run{};
    for (Index t = first, end = std::min(first + 32, length); t < end; ++t) run += term(t);
    total += run;
  }
  return total;
}

struct Moments {
  Vec mean, std, inverse_std;
  Index length;
  float degrees;

  // Leaves x - mean in the tile. Measuring from the first step is exact for a series that varies
  // little around a large level, so those variations survive.
  Moments(const Tile& tile, Vec* x, Index length, float eps, bool unbiased)
      : length(length), degrees(length - unbiased) {
    const Vec origin = x[0];
    const Vec offset = sum_steps(length, [&](Index t) { return x[t] -= origin; }) / float(length);
    const Vec squares = sum_steps(length, [&](Index t) {
      x[t] -= offset;
      return x[t] * x[t];
    });
    mean = origin + offset;
    std = sqrt(squares / degrees + eps);
    inverse_std = tile.used_only(1.f / std);
  }

  // Turns the gradient of (x - mean) / std into that of x, in place.
  void backward(const Vec* centred, Vec* grad, Vec grad_mean, Vec grad_std) const {
    const Vec total = sum_steps(length, [&](Index t) { return grad[t]; });
    const Vec along = sum_steps(length, [&](Index t) { return grad[t] * centred[t]; });
    const Vec scale = inverse_std;
    const Vec constant = (grad_mean - total * scale) / float(length);
    const Vec factor = (grad_std - along * scale * scale) * scale / degrees;
    for (Index t = 0; t < length; ++t) grad[t] = grad[t] * scale + centred[t] * factor + constant;
  }
};

}  // namespace tsfast
