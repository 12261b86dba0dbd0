// Attention for inference on heads of at least a vector's width, whose rows are contiguous.
//
// The training kernel puts queries in the vector lanes, which a decoder's one query or an encoder's
// 33 leave largely empty. Here the keys lie in the lanes for the scores, and a head's features for
// the result, so any number of queries costs what it should. Values and results stay where they
// lie.
#include <limits>

#include "simd/gemm.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kQueries = 48;
// So few keys beyond whole vectors, or queries in all, are scored by dot products.
constexpr Index kFewKeys = kLanes / 4, kFewQueries = 12;
constexpr float kNever = -std::numeric_limits<float>::infinity();

// In place, on scores · scale + bias. A row that sees no key gets zeros.
TSFAST_INLINE void softmax(float* scores, Index keys, float scale, const float* bias) {
  Vec top = splat(kNever), total{};
  for (Index s = 0; s < keys; s += kLanes) {
    const int count = lanes_at(s, keys);
    Vec score = load(scores + s) * scale;
    if (bias) score += count == kLanes ? load(bias + s) : Mask(count).load(bias + s);
    score = lane_numbers() < count ? score : splat(kNever);
    store(scores + s, score);
    top = at_least(score, top);
  }
  top = across_lanes(top, [](Vec a, Vec b) { return at_least(a, b); });
  top = top == kNever ? Vec{} : top;
  for (Index s = 0; s < keys; s += kLanes) {
    const Vec weight = exp(load(scores + s) - top);
    store(scores + s, weight);
    total += weight;
  }
  const float sum = sum_lanes(total), share = sum == 0 ? 0 : 1 / sum;
  for (Index s = 0; s < keys; s += kLanes) store(scores + s, load(scores + s) * share);
}

// All are [batch, heads, tokens, size]. The bias is [batch, heads, queries, keys], or absent.
void serve_attention(In<4> q, In<4> k, In<4> v, In<4> bias, float scale, Out<4> y) {
  const Index heads = q.size[1], queries = q.size[2], keys = k.size[2];
  const Index size = q.size[3], width = v.size[3], pitch = round_up(keys, 16) | 16;
  const Index spare = keys % kLanes <= kFewKeys ? keys % kLanes : 0;
  const Index dotted = queries <= kFewQueries ? keys : spare, turned = keys - dotted;
  const Index step = ceil_div(queries, ceil_div(queries, kQueries));
  const Team team(q.size[0] * heads, queries * ceil_div(keys, kLanes) * (size + width + 30));
  team.run([&](const Share& share) {
    Scratch<float> memory((step + size) * pitch);
    const Rows<float> scores{memory, pitch}, key_lanes = scores.from(step);
    for (Index pair = share.begin; pair < share.end; ++pair) {
      const auto rows_of = [b = pair / heads, h = pair % heads](const auto& x, Index first) {
        return Rows<std::remove_pointer_t<decltype(x.data)>>{x.at(b, h, first), x.stride[2]};
      };
      if (turned) transpose(rows_of(k, 0), turned, size, key_lanes);
      for (Index first = 0; first < queries; first += step) {
        const Index count = std::min(step, queries - first);
        const Rows<const float> own = rows_of(q, first);
        for (Index i = 0; i < count; ++i) {
          for (Index s = turned / kLanes * kLanes; s < keys; s += kLanes)
            store(scores[i] + s, Vec{});
        }
        if (turned)
          gemm({count, turned, size}, {own.data, own.pitch, 1}, key_lanes, scores, Write::Assign);
        add_dot_products({count, dotted, size}, own, rows_of(k, turned), scores.from(0, turned));
        for (Index i = 0; i < count; ++i) {
          softmax(scores[i], keys, scale, bias ? rows_of(bias, first)[i] : nullptr);
        }
        gemm({count, width, keys}, {scores.data, pitch, 1}, rows_of(v, 0), rows_of(y, first),
             Write::Assign);
      }
    }
  });
}

TSFAST_EXPORT(serve_attention);

}  // namespace
}  // namespace tsfast
