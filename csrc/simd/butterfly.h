// Complex numbers in the vector lanes, and transforms short enough to be held in registers.
#pragma once

#include "simd/math.h"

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

using Twiddle = Complex<float>;

// exp(-2πi k / n). The compiler folds it where k and n are constants.
TSFAST_INLINE Twiddle root(Index k, Index n) {
  const double angle = -2 * kPi * double(k) / double(n);
  return {float(__builtin_cos(angle)), float(__builtin_sin(angle))};
}

// a - b, exactly, as a multiply-add. A transform is mostly additions, and AMD's cores run those on
// other units than multiply-adds, which would stand idle.
TSFAST_INLINE Cx minus(Cx a, Cx b) {
#if defined(__FMA__)
  Vec one = splat(1);
  asm("" : "+v"(one));
  return a - b * one;
#else
  return a - b;
#endif
}

// x · root(k, n), for constants with |k| < n / 2.
TSFAST_INLINE Cx times_root(Cx x, int k, int n) {
  if (k == 0) return x;
  if (4 * k == n) return times_minus_i(x);
  if (8 * k == n) return (x + times_minus_i(x)) * root(1, 8).re;
  if (8 * k == -n) return (x - times_minus_i(x)) * root(1, 8).re;
  if (8 * k == 3 * n) return (times_minus_i(x) - x) * root(1, 8).re;
  return x * root(k, n);
}

// A transform of N points held in registers.
template <int N>
TSFAST_INLINE void butterfly(Cx (&x)[N]) {
  constexpr int half = N / 2;
  if constexpr (N % 2 == 0) {
    Cx even[half], odd[half];
    TSFAST_UNROLL for (int k = 0; k < half; ++k) even[k] = x[2 * k], odd[k] = x[2 * k + 1];
    butterfly(even);
    butterfly(odd);
    TSFAST_UNROLL for (int k = 0; k < half; ++k) {
      const Cx turned = times_root(odd[k], k, N);
      x[k] = even[k] + turned;
      x[k + half] = 4 * k % N == 0 ? minus(even[k], turned) : even[k] - turned;
    }
  } else if constexpr (N > 1) {
    Cx sums[half], differences[half];
    const Cx first = x[0];
    TSFAST_UNROLL for (int j = 0; j < half; ++j) {
      sums[j] = x[j + 1] + x[N - 1 - j];
      differences[j] = times_minus_i(x[N - 1 - j] - x[j + 1]);
      x[0] = x[0] + sums[j];
    }
    TSFAST_UNROLL for (int k = 1; k <= half; ++k) {
      Cx cosines = first + sums[0] * root(k, N).re, sines = differences[0] * root(k, N).im;
      TSFAST_UNROLL for (int j = 1; j < half; ++j) {
        cosines = cosines + sums[j] * root((j + 1) * k, N).re;
        sines = sines + differences[j] * root((j + 1) * k, N).im;
      }
      x[k] = cosines + sines;
      x[N - k] = cosines - sines;
    }
  }
}

// The bins of N real points, where N is a power of two or three times one. The factor of three
// needs no twiddles, by Good and Thomas's order of the points.
template <int N>
TSFAST_INLINE void real_butterfly(const Vec* x, Index step, Cx (&y)[N / 2 + 1]) {
  constexpr int half = N / 2, third = N / 3;
  if constexpr (N == 1) {
    y[0] = {x[0], Vec{}};
  } else if constexpr (N % 3 == 0) {
    Vec totals[third];
    Cx of_totals[third / 2 + 1], turned[third];
    TSFAST_UNROLL for (int t = 0; t < third; ++t) {
      const Vec a = x[3 * t * step], b = x[(3 * t + third) % N * step];
      const Vec c = x[(3 * t + 2 * third) % N * step];
      totals[t] = a + (b + c);
      turned[t] = {a - 0.5f * (b + c), (b - c) * root(1, 3).im};
    }
    real_butterfly<third>(totals, 1, of_totals);
    butterfly(turned);
    TSFAST_UNROLL for (int k = 0; k <= half; ++k) {
      const int own = k % third, mirror = (N - k) % third;
      const bool is_mirrored = k % 3 == 2 || (k % 3 == 0 && 2 * own > third);
      const Cx* from = k % 3 ? turned : of_totals;
      y[k] = is_mirrored ? conj(from[mirror]) : from[own];
    }
  } else {
    Cx even[half / 2 + 1], odd[half / 2 + 1];
    real_butterfly<half>(x, 2 * step, even);
    real_butterfly<half>(x + step, 2 * step, odd);
    y[0] = {even[0].re + odd[0].re, Vec{}};
    y[half] = {even[0].re - odd[0].re, Vec{}};
    TSFAST_UNROLL for (int k = 1; 2 * k < half; ++k) {
      const Cx turned = times_root(odd[k], k, N);
      y[k] = even[k] + turned;
      y[half - k] = {even[k].re - turned.re, turned.im - even[k].im};
    }
    if constexpr (half > 1) y[half / 2] = {even[half / 2].re, -odd[half / 2].re};
  }
}

// Its inverse, times N. The imaginary parts of real bins are ignored.
template <int N>
TSFAST_INLINE void inverse_real_butterfly(const Cx (&y)[N / 2 + 1], Vec* x, Index step) {
  constexpr int half = N / 2, third = N / 3;
  if constexpr (N == 1) {
    x[0] = y[0].re;
  } else if constexpr (N % 3 == 0) {
    Vec totals[third];
    Cx of_totals[third / 2 + 1], turned[third];
    TSFAST_UNROLL for (int k = 0; k < N; ++k) {
      const Cx bin = k <= half ? y[k] : conj(y[N - k]);
      if (k % 3 == 1) turned[(N - k) % third] = bin;  // reversed, for the inverse
      if (k % 3 == 0 && 2 * (k % third) <= third) of_totals[k % third] = bin;
    }
    inverse_real_butterfly<third>(of_totals, totals, 1);
    butterfly(turned);
    TSFAST_UNROLL for (int t = 0; t < third; ++t) {
      const Vec rest = totals[t] - turned[t].re, across = turned[t].im * (2 * root(1, 3).im);
      x[3 * t * step] = totals[t] + 2.f * turned[t].re;
      x[(3 * t + third) % N * step] = rest + across;
      x[(3 * t + 2 * third) % N * step] = rest - across;
    }
  } else {
    Cx even[half / 2 + 1], odd[half / 2 + 1];
    even[0] = {y[0].re + y[half].re, Vec{}};
    odd[0] = {y[0].re - y[half].re, Vec{}};
    TSFAST_UNROLL for (int k = 1; 2 * k < half; ++k) {
      even[k] = y[k] + conj(y[half - k]);
      odd[k] = times_root(y[k] - conj(y[half - k]), -k, N);
    }
    if constexpr (half > 1) {
      even[half / 2] = {2.f * y[half / 2].re, Vec{}};
      odd[half / 2] = {-2.f * y[half / 2].im, Vec{}};
    }
    inverse_real_butterfly<half>(even, x, 2 * step);
    inverse_real_butterfly<half>(odd, x + step, 2 * step);
  }
}

}  // namespace tsfast
