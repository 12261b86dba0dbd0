// The kernels that encoder.cpp runs one after another.
#pragma once

#include "feed_forward.h"
#include "simd/math.h"

namespace tsfast {

void attend_forward(DenseIn<3> qkv, Seed seed, Index heads, double rate, DenseOut<3> y);

void fourier_forward(Merged<const float, 3> x, Merged<float, 3> y);

void add_norm_forward(RowsIn x, RowsIn update, DenseIn<1> weight, DenseIn<1> bias, Seed seed,
                      double rate, float eps, RowsOut y);

void perceptron_forward(RowsIn x, DenseIn<2> w1, DenseIn<1> b1, DenseIn<2> w2, DenseIn<1> b2,
                        Seed seed, Activation activation, double rate, bool save, RowsOut y,
                        DenseOut<3> saved);

}  // namespace tsfast
