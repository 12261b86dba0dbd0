// Real FFT of kLanes series at once, at any length: Stockham passes for factors up to 13, and
// Bluestein's convolution for the rest. An even length runs as a complex transform of half the
// size. Two series never share one transform, so NaN and large values stay in their own lane.
#pragma once

#include <memory>

#include "simd/ahead.h"

namespace tsfast {

template <class T>
struct Complex {
  T re, im;
};

using Cx = Complex<Vec>;

TSFAST_INLINE Cx operator+(Cx a, Cx b) { return {a.re + b.re, a.im + b.im}; }
TSFAST_INLINE Cx operator-(Cx a, Cx b) { return {a.re - b.re, a.im - b.im}; }
TSFAST_INLINE Cx operator*(Cx a, float b) { return {a.re * b, a.im * b}; }
TSFAST_INLINE Cx operator*(Cx a, Vec b) { return {a.re * b, a.im * b}; }
template <class T>
TSFAST_INLINE Cx operator*(Cx a, Complex<T> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class T>
TSFAST_INLINE Complex<T> conj(Complex<T> a) {
  return {a.re, -a.im};
}

TSFAST_INLINE Cx times_minus_i(Cx a) { return {a.im, -a.re}; }

// The values at k and at half - k.
struct Mirrored {
  Cx low, high;
};

// From the transform z of (even samples + i·odd samples) to the real transform's bins. `root` is
// exp(-2πi k / length).
TSFAST_INLINE Mirrored split_bins(Mirrored z, Complex<float> root) {
  const Cx a = z.low * 0.5f, b = conj(z.high) * 0.5f;
  const Cx even = a + b, odd = times_minus_i(a - b) * root;
  return {even + odd, conj(even - odd)};
}

// Its inverse, doubled and in reversed order: a forward transform then inverts it.
TSFAST_INLINE Mirrored merge_bins(Mirrored bins, Complex<float> root) {
  const Cx a = bins.low, b = conj(bins.high);
  const Cx even = a + b, odd = times_minus_i(b - a) * conj(root);
  return {conj(even - odd), even + odd};
}

// Bins whose parts (re 0, im 0, re 1, ...) lie `stride` vectors apart.
struct Spectrum {
  Vec* data;
  Index stride = 1;

  TSFAST_INLINE Cx operator[](Index bin) const {
    return {data[2 * bin * stride], data[(2 * bin + 1) * stride]};
  }
  TSFAST_INLINE void set(Index bin, Cx value) const {
    data[2 * bin * stride] = value.re;
    data[(2 * bin + 1) * stride] = value.im;
  }
};

struct FftPlan;

// Owns working memory: make one per thread.
class RealFft {
 public:
  explicit RealFft(Index length);

  // Neither direction is normalised. The inverse ignores the imaginary parts of real bins.
  void forward(const Vec* series, Spectrum spectrum);
  void inverse(Spectrum spectrum, Vec* series);

  // How many bins of the full transform this one stands for.
  float multiplicity(Index bin) const { return bin == 0 || 2 * bin == length ? 1.f : 2.f; }

  const Index length, bins;

 protected:
  // For an even length: the complex transform of half the size, and the roots of `split_bins`.
  void transform_half(const Cx* from, Cx* to, Ahead& ahead);
  const Complex<float>* roots() const;
  Index fetches() const;  // how many pieces that transform fetches

 private:
  std::shared_ptr<const FftPlan> plan_;
  Scratch<Cx> work_;
};

// The transform of N series, a function of each bin, and the inverse transform of its results. The
// last step of the one, the function and the first step of the other are one pass over the bins.
template <int N>
class BinMap : public RealFft {
 public:
  explicit BinMap(Index length) : RealFft(length), memory_(N * bins) {}

  // body(bin, the N values) returns the bin's result. `result` may be null, or one of the series.
  template <class Body>
  TSFAST_INLINE void run(std::array<const Vec*, N> series, Vec* result, Ahead& ahead, Body body) {
    const Index half = length / 2, pitch = bins;
    Cx *const z = memory_, values[N];
    if (length % 2) {
      for (int i = 0; i < N; ++i) forward(series[i], {&z[i * pitch].re});
      for (Index k = 0; k < pitch; ++k) {
        TSFAST_UNROLL for (int i = 0; i < N; ++i) values[i] = z[i * pitch + k];
        z[k] = body(k, values);
      }
      if (result) inverse({&z->re}, result);
      return;
    }
    if (ahead.pending()) ahead.spread_over((N + bool(result)) * fetches() + half / 8);
    for (int i = 0; i < N; ++i) {
      transform_half(reinterpret_cast<const Cx*>(series[i]), z + i * pitch, ahead);
      z[i * pitch + half] = z[i * pitch];
    }
    const Complex<float>* const root = roots();
    for (Index k = 0; k <= half / 2; ++k) {
      if (k % 4 == 0) ahead.fetch_piece();
      Cx mirror[N];
      TSFAST_UNROLL for (int i = 0; i < N; ++i) {
        const Mirrored both = split_bins({z[i * pitch + k], z[i * pitch + half - k]}, root[k]);
        values[i] = both.low;
        mirror[i] = both.high;
      }
      Mirrored found;
      found.low = body(k, values);
      found.high = 2 * k == half ? found.low : body(half - k, mirror);
      if (k == 0) found.low.im = found.high.im = Vec{};
      found = merge_bins(found, root[k]);
      z[half - k] = found.high;
      z[k] = found.low;
    }
    if (result) transform_half(z, reinterpret_cast<Cx*>(result), ahead);
  }

 private:
  Scratch<Cx> memory_;
};

// The least length from `least` on that has no factor above 7.
Index quick_length(Index least, bool even);

// The complex FFT down each column of [length][columns], at a `quick_length`.
class ColumnFft {
 public:
  ColumnFft(Index length, Index columns);

  // The result lies in working memory. It is also the unnormalised inverse, with its rows reversed.
  Cx* forward(const Cx* values);

 private:
  std::shared_ptr<const FftPlan> plan_;
  Index columns_;
  Scratch<Cx> work_;
};

}  // namespace tsfast
