// What several norms take.
#pragma once

#include "simd/random.h"

namespace tsfast {

template <class T>
struct Affine {
  Dense<T, 1> weight, bias;
  auto fields() { return std::tie(weight, bias); }
};

struct ResidualOptions {
  Seed seed;
  double rate;
  float eps;
  auto fields() { return std::tie(seed, rate, eps); }
};

}  // namespace tsfast
