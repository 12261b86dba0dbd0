// A smooth function as 16 polynomials side by side. With AVX-512, one permute fetches a coefficient
// for every lane, on a unit that multiply-adds do not need.
#pragma once

#include <cmath>

#include "simd/math.h"

#if defined(__AVX512F__)

namespace tsfast {

// For x >= 0, of a function that is as good as zero from 14.5 · kStep on, and is zero there.
class Piecewise {
 public:
  static constexpr float kStep = 0.40625f;

  // Interpolates at Chebyshev's points, in Newton's form.
  explicit Piecewise(double (*function)(double)) {
    for (int piece = 0; piece < kLanes - 1; ++piece) {
      double at[kTerms], terms[kTerms];
      for (int i = 0; i < kTerms; ++i) {
        at[i] = kStep / 2 * std::cos(kPi * (i + 0.5) / kTerms);
        terms[i] = function(piece * kStep + at[i]);
      }
      for (int order = 1; order < kTerms; ++order) {
        for (int i = kTerms - 1; i >= order; --i) {
          terms[i] = (terms[i] - terms[i - 1]) / (at[i] - at[i - order]);
        }
      }
      for (int point = kTerms - 2; point >= 0; --point) {  // multiplied out into powers
        for (int i = point; i < kTerms - 1; ++i) terms[i] -= at[point] * terms[i + 1];
      }
      for (int i = 0; i < kTerms; ++i) coefficients_[i][piece] = terms[i];
    }
  }

  TSFAST_INLINE Vec operator()(Vec x) const {
    x = at_most(x, splat(15 * kStep));
    const Vec piece = x * (1 / kStep) + kRoundingShift;
    const Vec offset = x - (piece - kRoundingShift) * kStep;
    const auto coefficient = [&](int i) __attribute__((always_inline)) -> Vec {
      return _mm512_maskz_permutexvar_ps(0xffff, (__m512i)piece, coefficients_[i]);
    };
    Vec sum = coefficient(kTerms - 1);
    TSFAST_UNROLL for (int i = kTerms - 2; i >= 0; --i) sum = sum * offset + coefficient(i);
    return sum;
  }

 private:
  static constexpr int kTerms = 6;
  Vec coefficients_[kTerms] = {};
};

}  // namespace tsfast

#endif
