// The feed-forward over bins, Q + tanh(Fᵀ·Q + b) with tanh on each part separately. In the planar
// layout of stft.h, two rows for each bin, the complex F is one real matrix. The inverse STFT
// ignores the imaginary parts of the real bins, so the matrix has only n_fft hidden units.
#pragma once

#include "simd/parallel.h"
#include "simd/random.h"
#include "stft.h"

namespace tsfast {

// The feed-forward's weights and the scale's gain, or their gradients.
template <class T>
struct BlendWeights {
  Dense<T, 3> weight, bias;
  View<T, 0> gain;
  auto fields() { return std::tie(weight, bias, gain); }
};

// Owns working memory: make one per thread. A row is `columns` vectors long.
class FrequencyLayer {
 public:
  FrequencyLayer(const float* weight, const float* bias, Index n_fft, bool bfloat16);

  void apply(const float* q, Index columns, Vec* z);  // z may be q

  // For a result that was then scaled by `gain`: turns its gradient into that of q, in place, adds
  // to the two sums that are not null, and returns the gradient of the gain.
  double backward(const float* q, Index columns, float gain, Vec* grad, float* matrix_sum,
                  float* bias_sum, bool to_input);

 private:
  template <class Use>
  void activate(const float* q, Index columns, Range range, Use use);

  const Index units_, rows_, band_;
  const bool rounds_;
  const float* bias_;
  Scratch<float> matrix_;
  Scratch<> work_, dhidden_;
};

// The gradients of the layer and of the gain, summed over a team.
class FrequencySums {
 public:
  FrequencySums(const Team& team, Index n_fft, DenseOut<3> dweight, DenseOut<3> dbias);
  void finish() const;

 private:
  Index units_, rows_;
  DenseOut<3> dweight_;
  Scratch<float> memory_;

 public:
  const SharedSum matrix, bias;
};

// What follows the inverse STFT of a tile: y = total + gain · dropout(series).
struct Blend {
  Dropout dropout;
  float gain;
  Index length, channels;

  Blend(In<0> gain, const Seed& seed, double rate, const RealIn<3>& like)
      : dropout(seed, rate),
        gain(gain ? *gain.data : 1.f),
        length(like.size[1]),
        channels(like.size[2]) {}

  void store(const Tile& tile, Vec* series, const RealIn<3>& total, const RealOut<3>& y) const;
  // Without the gain.
  void load_gradient(const Tile& tile, const RealIn<3>& dy, Vec* series) const;

 private:
  Positions starts(const Tile& tile) const;
};

}  // namespace tsfast
