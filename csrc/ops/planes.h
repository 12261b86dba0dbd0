// A complex matrix as three real ones, of which a matmul takes three real matmuls, not four.
#pragma once

#include "simd/rounded.h"

namespace tsfast {

// A pitch of an odd number of cache lines, which spreads a column over all cache sets.
inline Index odd_lines(Index floats) { return (ceil_div(floats, 16) | 1) * 16; }

template <int Half>
struct Zipped {
  static constexpr int source(int lane) { return Half * kLanes / 2 + lane / 2 + lane % 2 * kLanes; }
};

// An empty mask would still wait for its cache line.
struct NoLanes {
  template <class From>
  Vec load(const From&) const {
    return Vec{};
  }
  template <class To>
  void store(const To&, Vec) const {}
};

// Calls body(i, low, high) over `count` complex numbers. The two move the pairs from i on.
template <class Body>
TSFAST_INLINE void for_pairs(Index count, Body body) {
  Index i = 0;
  for (; i + kLanes <= count; i += kLanes) body(i, AllLanes{}, AllLanes{});
  const int left = 2 * (count - i);
  if (left > kLanes) return body(i, AllLanes{}, Mask(left - kLanes));
  if (left) body(i, Mask(left), NoLanes{});
}

// A factor's planes are re, im and re + im. A matmul's are the matmuls of like planes.
// Rows are padded to whole vectors.
struct Planes {
  float* data;
  Index rows, pitch;

  static Index floats_for(Index rows, Index pitch) { return 3 * rows * pitch; }
  Rows<float> operator[](int plane) const { return {data + plane * rows * pitch, pitch}; }

  Planes from(Index column) const { return {data + column, rows, pitch}; }

  // A row of a factor from interleaved pairs, conjugated if `sign` is -1.
  template <class From>
  TSFAST_INLINE void split(Index row, From pairs, Index count, float sign, float scale = 1) const {
    float *first = (*this)[0][row], *second = (*this)[1][row], *third = (*this)[2][row];
    for_pairs(count, [=](Index i, auto low, auto high) __attribute__((always_inline)) {
      const Vec a = low.load(pairs + 2 * i), b = high.load(pairs + 2 * i + kLanes);
      const Vec re = shuffle<EveryOther<0>>(a, b) * scale;
      const Vec im = shuffle<EveryOther<1>>(a, b) * (sign * scale);
      store(first + i, re);
      store(second + i, im);
      store(third + i, re + im);
    });
  }

  // A row of a matmul as interleaved pairs.
  template <class To>
  TSFAST_INLINE void join(Index row, Index count, To pairs, Write write = Write::Assign) const {
    const float *first = (*this)[0][row], *second = (*this)[1][row], *third = (*this)[2][row];
    for_pairs(count, [=](Index i, auto low, auto high) __attribute__((always_inline)) {
      const Vec a = load(first + i), b = load(second + i), re = a - b, im = load(third + i) - a - b;
      Vec front = shuffle<Zipped<0>>(re, im), back = shuffle<Zipped<1>>(re, im);
      if (write == Write::Add) {
        front += low.load(pairs + 2 * i), back += high.load(pairs + 2 * i + kLanes);
      }
      low.store(pairs + 2 * i, front);
      high.store(pairs + 2 * i + kLanes, back);
    });
  }
};

// `gemm` for rows of b and c that are padded to whole vectors, and an a with a stride of one.
// A spectrogram often has one frame more than a power of two, so a few last columns are taken
// apart.
void padded_gemm(bool bfloat16, Extents extents, Scalars a, Rows<const float> b, Rows<float> c,
                 Write write, Ahead* ahead);

// `complex_gemm`, with its factors rounded where that pays. One of a's strides must be 2.
void complex_gemm(bool bfloat16, Extents extents, Scalars a, LeftFactor use, Rows<const float> b,
                  Rows<float> c, Write write, Ahead* ahead = nullptr);

class OwnPlanes : Scratch<float>, public Planes {
 public:
  OwnPlanes(Index rows, Index pitch)
      : Scratch(floats_for(rows, pitch)), Planes{Scratch::data(), rows, pitch} {}
  using Planes::operator[];
};

}  // namespace tsfast
