// What attention.cpp, which has batch items in the lanes, and attention_heads.cpp share.
#pragma once

#include "simd/random.h"
#include "simd/real.h"

namespace tsfast {

// [batch, heads, tokens, size], or the gradients.
template <class T>
struct Heads {
  View<RealAs<T>, 4> q, k, v;
  auto fields() { return std::tie(q, k, v); }
};

struct AttentionOptions {
  RealIn<4> bias;  // [batch, heads, queries, keys], or absent
  Seed seed;
  bool causal;
  float scale;
  double rate;
  // As where attention is written out with masked_fill: a bias of +∞ replaces its score by `fill`,
  // and a query that sees no key gets NaN.
  bool fills;
  float fill;
  auto fields() { return std::tie(bias, seed, causal, scale, rate, fills, fill); }
};

// Whether the heads are so small that attention.cpp is the faster.
bool goes_in_lanes(const Heads<const float>& in, const AttentionOptions& options);

void attend_in_lanes(const Heads<const float>& in, const AttentionOptions& options,
                     const RealOut<4>& y);
void attend_in_lanes_backward(const Heads<const float>& in, const AttentionOptions& options,
                              const RealIn<4>& dy, const Heads<float>& din);

}  // namespace tsfast
