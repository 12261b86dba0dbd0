// A two-layer perceptron on one block of rows.
//
// The block's rows go in the vector lanes, so the weights are the scalar factor of every product
// and are read where they lie, in either direction, with no packing. The hidden layer exists only
// as a chunk that stays in cache. Weight gradients use the rows in their original layout.
#pragma once

#include "simd/gemm.h"
#include "simd/random.h"
#include "simd/scratch.h"

namespace tsfast {

enum class Activation { Relu, Gelu };

constexpr Index kBlockRows = 64;  // tsfast/ops/feed_forward.py sizes the saved blocks by this

struct Widths {
  Index input, hidden, output;
};

// The weights, or their gradients.
template <class T>
struct PerceptronWeights {
  Dense<T, 2> w1;
  Dense<T, 1> b1;
  Dense<T, 2> w2;
  Dense<T, 1> b2;
  auto fields() { return std::tie(w1, b1, w2, b2); }
};

// What lies between the two products.
struct Nonlinearity {
  Seed seed;
  Activation activation;
  double rate;
  auto fields() { return std::tie(seed, activation, rate); }
};

struct Perceptron {
  const float *w1, *b1, *w2, *b2;  // [hidden, input], [hidden], [output, hidden], [output]
};

// Sums of gradients; null where one is not wanted. That of w2 is transposed, [hidden, output].
struct PerceptronSums {
  float *w1, *b1, *w2_transposed, *b2;
};

struct RowBlock {
  Rows<const float> x;
  Index count;  // at most kBlockRows
  Index first;  // the number of the first row, for the dropout mask
};

// Owns working memory: make one per thread.
class PerceptronRunner {
 public:
  PerceptronRunner(Widths widths, Activation activation, const Dropout& dropout);

  // `saved` is null, or [hidden][kBlockRows] for the values before the activation.
  void forward(const Perceptron& layer, const RowBlock& block, float* saved, Rows<float> y);

  // Without `saved` the first product is computed again. dx may be null.
  void backward(const Perceptron& layer, const RowBlock& block, const float* saved,
                Rows<const float> dy, Rows<float> dx, const PerceptronSums& sums);

 private:
  struct Chunk;
  Index start_block(const RowBlock& block);
  template <Activation Kind>
  void activate(const Chunk& chunk) const;
  template <Activation Kind>
  void activate_backward(const Chunk& chunk, float* bias_sum) const;

  Widths widths_;
  Activation activation_;
  Dropout dropout_;
  Scratch<float> input_, output_, input_grad_, hidden_, hidden_grad_;
  Positions positions_[kBlockRows / kLanes];
};

}  // namespace tsfast
