// Real FFT of kLanes series at once, at any length: Stockham passes for factors up to 13, and
// Bluestein's convolution for the rest. An even length runs as a complex transform of half the
// size. Two series never share one transform, so NaN and large values stay in their own lane.
#pragma once

#include <map>
#include <memory>

#include "simd/butterfly.h"
#include "simd/scratch.h"

namespace tsfast {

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

template <class Plan>
std::shared_ptr<const Plan> cached_plan(Index length) {
  thread_local std::map<Index, std::shared_ptr<const Plan>> plans;
  if (plans.size() > 64) plans.clear();
  auto& plan = plans[length];
  if (!plan) plan = std::make_shared<Plan>(length);
  return plan;
}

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

 private:
  std::shared_ptr<const FftPlan> plan_;
  Scratch<Cx> work_;
};

// The least length from `least` on that has no factor above 7.
Index quick_length(Index least, bool even);

// The complex FFT down each column of [length][columns], at a `quick_length`.
class ColumnFft {
 public:
  ColumnFft(Index length, Index columns);

  // The result lies in working memory. It is also the unnormalised inverse, with its rows reversed.
  Cx* forward(const Cx* values);
  void forward(const Cx* values, Cx* result);

 private:
  std::shared_ptr<const FftPlan> plan_;
  Index columns_;
  Scratch<Cx> work_;
};

}  // namespace tsfast
