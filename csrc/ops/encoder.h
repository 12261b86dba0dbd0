// The kernels that encoder.cpp runs one after another.
#pragma once

#include "feed_forward.h"
#include "norm_arguments.h"
#include "simd/math.h"

namespace tsfast {

void self_attention_forward(DenseRealIn<3> qkv, Seed seed, Index heads, double rate,
                            DenseRealOut<3> y);

void fourier_mix_forward(Merged<const Real, 3> x, Merged<Real, 3> y);

// The inputs of a residual norm, or their gradients.
template <class T>
struct Residual {
  Merged<RealAs<T>, 2> x, update;
  Dense<T, 1> weight, bias;
  auto fields() { return std::tie(x, update, weight, bias); }
};

void residual_norm_forward(const Residual<const float>& in, const ResidualOptions& options,
                           Merged<Real, 2> y);

}  // namespace tsfast
