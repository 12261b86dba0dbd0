// A two-layer MLP on one block of rows.
//
// The block's rows go in the vector lanes, so the weights are the scalar factor of every matmul
// and are read where they lie, in either direction, with no packing. The hidden layer exists only
// as a chunk that stays in cache. Rows are [outer, width, inner], so that the layer can run along
// any axis: where inner is wide, they already lie in the lanes.
//
// Where w1 has two rows for each column of w2, the layer is gated: each pair of rows is a unit's
// gate and then its factor. The unit takes the gate's place in a chunk.
#pragma once

#include "activation.h"
#include "row_block.h"
#include "simd/gemm.h"
#include "simd/random.h"
#include "simd/scratch.h"

namespace tsfast {

// The weights, or their gradients.
template <class T>
struct MlpWeights {
  Dense<T, 2> w1;
  Dense<T, 1> b1;
  Dense<T, 2> w2;
  Dense<T, 1> b2;
  auto fields() { return std::tie(w1, b1, w2, b2); }
};

// What lies between the two matmuls.
struct Nonlinearity {
  Seed seed;
  Activation activation;
  double rate;
  auto fields() { return std::tie(seed, activation, rate); }
};

void feed_forward_forward(DenseRealIn<3> x, const MlpWeights<const float>& weights,
                          const Nonlinearity& between, DenseRealOut<3> y, DenseRealOut<3> saved);

}  // namespace tsfast
