// A complex matrix as three real ones, of which a matmul takes three real matmuls, not four.
#pragma once

#include "simd/gemm.h"
#include "simd/scratch.h"

namespace tsfast {

template <int First>
struct EveryOther {
  static constexpr int source(int lane) { return 2 * lane + First; }
};

template <int Half>
struct Zipped {
  static constexpr int source(int lane) { return Half * kLanes / 2 + lane / 2 + lane % 2 * kLanes; }
};

// Calls body(i, low, high) over `count` complex numbers. The two move the pairs from i on.
template <class Body>
TSFAST_INLINE void for_pairs(Index count, Body body) {
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) body(i, AllLanes{}, AllLanes{});
  const int left = 2 * (count - i);
  if (left) body(i, Mask(std::min(left, kLanes)), Mask(std::max(left - kLanes, 0)));
}

// A factor's planes are re, im and re + im. A matmul's are the matmuls of like planes.
// Rows are padded to whole vectors.
struct Planes {
  float* data;
  Index rows, pitch;

  static Index floats_for(Index rows, Index pitch) { return 3 * rows * pitch; }
  Rows<float> operator[](int plane) const { return {data + plane * rows * pitch, pitch}; }

  // A row of a factor from interleaved pairs, conjugated if `sign` is -1.
  void split(Index row, const float* pairs, Index count, float sign) const {
    float *first = (*this)[0][row], *second = (*this)[1][row], *third = (*this)[2][row];
    for_pairs(count, [=](Index i, auto low, auto high) {
      const Vec a = low.load(pairs + 2 * i), b = high.load(pairs + 2 * i + kLanes);
      const Vec re = shuffle<EveryOther<0>>(a, b), im = shuffle<EveryOther<1>>(a, b) * sign;
      store(first + i, re);
      store(second + i, im);
      store(third + i, re + im);
    });
  }

  // A row of a matmul as interleaved pairs.
  void join(Index row, Index count, float* pairs) const {
    const float *first = (*this)[0][row], *second = (*this)[1][row], *third = (*this)[2][row];
    for_pairs(count, [=](Index i, auto low, auto high) {
      const Vec a = load(first + i), b = load(second + i), re = a - b, im = load(third + i) - a - b;
      low.store(pairs + 2 * i, shuffle<Zipped<0>>(re, im));
      high.store(pairs + 2 * i + kLanes, shuffle<Zipped<1>>(re, im));
    });
  }
};

class OwnPlanes : Scratch<float>, public Planes {
 public:
  OwnPlanes(Index rows, Index pitch)
      : Scratch(floats_for(rows, pitch)), Planes{Scratch::data(), rows, pitch} {}
  using Planes::operator[];
};

}  // namespace tsfast
