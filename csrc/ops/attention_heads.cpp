// Attention of any length and head size, with a bias, a causal mask and dropout.
//
// A thread owns whole heads. A block of queries goes in the vector lanes, so the softmax needs no
// sum across a vector, and keys and values are scalar factors: a head of 4 fills the lanes as well
// as one of 64. The weights exist for one block at a time. Backward forms them again from each
// query's largest score and total, a chunk of keys at a time.
#include <cmath>
#include <limits>

#include "attention.h"
#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/rounded.h"
#include "simd/words.h"

namespace tsfast {
namespace {

constexpr Index kQueries = kRegisters == 32 ? 64 : 48, kKeys = 96, kKeysPerFetch = 8;
constexpr Index kNarrowestRounded = 16;  // head for which bfloat16 pays
constexpr float kMark = std::numeric_limits<float>::infinity(), kNever = -kMark;

template <class T>
struct Result {
  View<RealAs<T>, 4> y;
  Dense<T, 4> softmax;  // [batch, heads, 2, queries]: the largest score, and 1 / total
  auto fields() { return std::tie(y, softmax); }
};

// to = from, with each row multiplied by scale(row). It may overwrite `from`.
template <class Scale>
void store_rows(Rows<float> from, const RealOut<2>& to, Scale scale) {
  const auto [rows, columns] = to.size;
  if (to.stride[1] != 1) {
    store_rows(from, {from.data, to.size, {from.pitch, 1}}, scale);
    if (to.stride[0] == 1) return transpose(from, rows, columns, {to.data, to.stride[1]});
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < columns; ++j) to.at(i, j).set(0, from[i][j]);
    }
    return;
  }
  unswitched(to.data, [=, columns = columns, rows = rows](auto y) __attribute__((always_inline)) {
    for (Index i = 0; i < rows; ++i, y += to.stride[0]) {
      const float factor = scale(i);
      for_vectors(columns, [=](Index j, auto lanes) __attribute__((always_inline)) {
        lanes.store(y + j, lanes.load(from[i] + j) * factor);
      });
    }
  });
}

// to = fromᵀ.
void store_lanes(Rows<float> from, const RealOut<2>& to) {
  const auto [rows, columns] = to.size;
  if (to.stride[1] == 1) return transpose(from, columns, rows, {to.data, to.stride[0]});
  store_rows(from, {to.data, {columns, rows}, {to.stride[1], to.stride[0]}},
             [](Index) { return 1.f; });
}

// One thread's memory, and the head and block of queries that it is at.
struct Block {
  const Heads<const float>& in;
  const AttentionOptions& options;
  const bool may_round;
  const Dropout dropout{options.seed, options.rate};
  const Index queries = in.q.size[2], keys = in.k.size[2], size = in.q.size[3];
  const Index width = in.v.size[3], pitch = round_up(std::max(size, width), kLanes);
  const bool rounds = may_round && std::min(size, width) >= kNarrowestRounded;
  const Index step = round_up(ceil_div(queries, ceil_div(queries, kQueries)), kLanes);
  Scratch<float> k_words{left_size(keys, size)}, q_lanes{size * step}, sums{pitch * step};
  Scratch<float> bias{options.bias ? keys * step : 0};  // of the keys last scored
  Left k{};
  Ahead ahead{};
  Index pair = 0, item = 0, head = 0, first = 0, count = 0, lanes = 0, visible = 0;

  template <class T>
  View<T, 2> of_head(const View<T, 4>& x) const {
    return {x.at(item, head), {x.size[2], x.size[3]}, {x.stride[2], x.stride[3]}};
  }
  template <class T>
  View<T, 2> of_block(const View<T, 4>& x) const {
    return block_of(of_head(x), first, count, 0, x.size[3]);
  }

  // Keys that several blocks read are copied, as their rows may share few sets of the cache.
  Left left(const RealIn<4>& x, float* buffer) const {
    const RealIn<2> rows = of_head(x);
    if (queries <= step || !holds_words(rounds, rows))
      return {as_left(rounds, rows, buffer), rounds};
    const Scalars own = as_left(rounds, rows, buffer);
    const Index words = rows.size[1] >> rounds;
    for (Index s = 0; s < keys; ++s) {
      for_vectors(words, [=](Index j, auto used) {
        used.store(buffer + s * words + j, used.load(own.data + s * own.row_stride + j));
      });
    }
    return {{buffer, words, 1}, rounds};
  }
  Right right(const RealIn<2>& x, Rows<float> to) const {
    as_right(rounds, x, to);
    return {to, rounds};
  }

  // The next head of these tensors arrives during this one's softmax.
  void select_head(Index number, std::initializer_list<RealIn<4>> tensors) {
    const auto move_to = [&](Index to) { item = to / in.q.size[1], head = to % in.q.size[1]; };
    ahead.clear();
    move_to(number + 1);
    for (const RealIn<4>& x : tensors) {
      if (x && item < x.size[0] && x.size[3] >= kNarrowestRounded) expect(of_head(x), ahead);
    }
    ahead.spread_over(ceil_div(queries, kLanes) * ceil_div(keys, kKeysPerFetch) >> options.causal);
    move_to(pair = number);
    k = left(in.k, k_words);
  }

  // Unused lanes are zeroed: they then add nothing to any gradient.
  void select_block(Index start) {
    first = start;
    count = std::min(step, queries - first);
    lanes = round_up(count, kLanes);
    visible = options.causal ? std::min(keys, first + count) : keys;
    right(of_block(in.q), {q_lanes, step});
  }

  // Leaves [key, query] in `to`, and returns the factor that those values lack to be the scores.
  float score(Index start, Index chunk, float* to) {
    gemm({chunk, lanes, size}, k.from(start), Right{{q_lanes, step}, rounds}, {to, step},
         Write::Assign);
    const float scale = options.scale, fill = options.fill, filled = mark();
    const bool is_late = !options.bias && std::isnormal(scale) && scale > 0;
    if (options.bias) {
      as_right(false, block_of(of_block(options.bias), 0, count, start, chunk), {bias, step});
    }
    for (Index row = 0; !is_late && row < chunk * step; row += step) {
      for (Index i = row; i < row + lanes; i += kLanes) {
        const Vec shift = options.bias ? load(bias + i) : Vec{};
        store(to + i, shift == filled ? splat(fill) : load(to + i) * scale + shift);
      }
    }
    for (Index s = std::max(start, first + 1); options.causal && s < start + chunk; ++s) {
      std::fill_n(to + (s - start) * step, std::min(s - first, lanes), kNever);
    }
    return is_late ? scale : 1;
  }

  // sums (+)= weightsᵀ · x, for weights [key, query] and x [key, feature], from key `start` on. Few
  // features would leave lanes empty, so then the sums are transposed. The weights are used up.
  void mix(float* weights, Index start, Index chunk, const Right& x, Index features) {
    if (rounds) pair_rows({weights, step}, chunk, lanes, {weights, step});
    const Right own = x.from(start);
    if (features % kLanes == 0) {
      return gemm({count, features, chunk}, Left{{weights, 1, step}, rounds}, own, {sums, pitch},
                  add_if(start > 0));
    }
    gemm({features, lanes, chunk}, Left{{own.words.data, 1, own.words.pitch}, rounds},
         Right{{weights, step}, rounds}, {sums, step}, add_if(start > 0));
  }

  // Stores the sums, times a factor for each query.
  void finish(const Vec* factors, const RealOut<2>& to) {
    if (to.size[1] % kLanes == 0) {
      return store_rows({sums, pitch}, to, [=](Index i) { return floats(factors)[i]; });
    }
    for (float* row = sums; row < sums + to.size[1] * step; row += step) {
      for (Index i = 0; i < lanes; i += kLanes) store(row + i, load(row + i) * factors[i / kLanes]);
    }
    store_lanes({sums, step}, to);
  }

  // The bias that stands for a filled score. Without `fills`, nothing equals it.
  float mark() const { return options.fills ? kMark : NAN; }

  Positions mask_at(Index lane, Index key) const {
    if (!dropout) return Positions{};
    return Positions::strided((pair * queries + first + lane) * keys + key, keys);
  }

  // Calls body(key) for so many, and fetches the next head meanwhile.
  template <class Body>
  TSFAST_INLINE void for_keys(Index chunk, Body body) {
    for (Index s = 0; s < chunk;) {
      ahead.fetch_piece();
      for (const Index end = std::min(chunk, s + kKeysPerFetch); s < end; ++s) body(s);
    }
  }
};

Team team_for(const Heads<const float>& in) {
  const auto [batch, heads, queries, size] = in.q.size;
  return {batch * heads, ceil_div(queries, kLanes) * in.k.size[2] * (size + in.v.size[3] + 30)};
}

void dot_product_attention_forward(const Heads<const float>& in, const AttentionOptions& options,
                                   const Result<float>& result) {
  if (goes_in_lanes(in, options)) {
    clear(result.softmax.data, result.softmax.numel());  // its backward needs none
    return attend_in_lanes(in, options, result.y);
  }
  team_for(in).run([&](const Share& share) {
    Block block{in, options, rounds_for(result.y)};
    const Index step = block.step;
    const Dropout dropout = block.dropout;
    Scratch<float> weights(block.keys * step), v_words(block.keys * block.pitch);
    for (Index pair = share.begin; pair < share.end; ++pair) {
      block.select_head(pair, {in.q, in.k, in.v, result.y});
      const Right v = block.right(transposed(block.of_head(in.v)), {v_words, block.pitch});
      for (Index first = 0; first < block.queries; first += step) {
        block.select_block(first);
        const Index keys = block.visible;
        const float late = block.score(0, keys, weights);
        Vec shares[kQueries / kLanes];
        for (Index i = 0; i < block.lanes; i += kLanes) {
          float* column = weights + i;
          Vec top = splat(kNever), total{};
          for (Index s = 0; s < keys; ++s) top = at_least(load(column + s * step), top);
          top = top == kNever ? Vec{} : top;
          const Positions start = block.mask_at(i, 0);
          block.for_keys(keys, [&](Index s) __attribute__((always_inline)) {
            const Vec weight = exp((load(column + s * step) - top) * late);
            total += weight;
            store(column + s * step, dropout.apply(weight, start + s));
          });
          shares[i / kLanes] = total == 0 ? splat(options.fills ? kMark : 0) : 1.f / total;
          const Mask used(lanes_at(i, block.count));
          float* kept = result.softmax.data + 2 * pair * block.queries + first + i;
          used.store(kept, top);
          used.store(kept + block.queries, shares[i / kLanes]);
        }
        block.mix(weights, 0, keys, v, block.width);
        block.finish(shares, block.of_block(result.y));
      }
    }
  });
}

// Adds a[i] · b[i] to lane i of the sums, for each row. `spare` has room for both in lanes.
void multiply_rows(const RealIn<2>& a, const RealIn<2>& b, Rows<float> spare, Vec* sums) {
  const Index rows = a.size[0], width = a.size[1];
  if (a.stride[1] == 1 && b.stride[1] == 1) {
    for (Index i = 0; i < rows; ++i) {
      Vec sum{};
      for_vectors(width, [&, x = a.at(i), y = b.at(i)](Index j, auto lanes) __attribute__((
                             always_inline)) { sum += lanes.load(x + j) * lanes.load(y + j); });
      floats(sums)[i] += sum_lanes(sum);
    }
    return;
  }
  as_right(false, a, spare);
  as_right(false, b, spare.from(width));
  for (Index j = 0; j < width; ++j) {
    for (Index i = 0; i < rows; i += kLanes)
      sums[i / kLanes] += load(spare[j] + i) * load(spare[width + j] + i);
  }
}

void dot_product_attention_backward(const Heads<const float>& in, const AttentionOptions& options,
                                    const Result<const float>& result, RealIn<4> dy,
                                    const Heads<float>& din, RealOut<4> dbias) {
  if (goes_in_lanes(in, options)) return attend_in_lanes_backward(in, options, dy, din);
  team_for(in).run([&](const Share& share) {
    Block block{in, options, rounds_for(result.y)};
    const bool rounds = block.rounds, is_marked = options.fills && options.bias;
    const Index step = block.step, size = block.size, width = block.width, keys = block.keys;
    const Index pitch = block.pitch;
    const Dropout dropout = block.dropout;
    Scratch<float> v_words(left_size(keys, width)), k_rows(keys * pitch), dy_words(width * step);
    Scratch<float> rows(2 * step * pitch), dk(keys * size), dv(keys * width);
    Scratch<float> weights(kKeys * step), dscores(kKeys * step), paired(kKeys * step);
    Vec scales[kQueries / kLanes];
    std::fill_n(scales, kQueries / kLanes, splat(options.scale));
    // sum[key] (+)= Σ x[key, query] · factor[query]
    const auto add_to_keys = [&](Rows<const float> x, Index chunk, const Right& factor,
                                 Rows<float> sum) {
      if (rounds) pair_columns(x, chunk, block.count, {paired, step});
      gemm({chunk, sum.pitch, block.count}, Left{{rounds ? paired : x.data, step, 1}, rounds},
           factor, sum, add_if(block.first > 0 || options.causal));
    };
    for (Index pair = share.begin; pair < share.end; ++pair) {
      block.select_head(pair, {in.q, in.k, in.v, dy, result.y, din.q, din.k, din.v});
      const Left v = block.left(in.v, v_words);
      const Right k = block.right(transposed(block.of_head(in.k)), {k_rows, pitch});
      if (options.causal) dk.clear(), dv.clear();
      for (Index first = 0; first < block.queries; first += step) {
        block.select_block(first);
        const Index count = block.count, lanes = block.lanes;
        const RealIn<2> grad = block.of_block(dy);
        Vec means[kQueries / kLanes] = {};
        multiply_rows(grad, block.of_block(result.y), {rows, step}, means);
        const Right dy_lanes = block.right(grad, {dy_words, step});
        const Right dy_rows = block.right(transposed(grad), {rows, pitch});
        const Right q_rows =
            block.right(transposed(block.of_block(in.q)), {rows + step * pitch, pitch});
        for (Index start = 0; start < block.visible; start += kKeys) {
          const Index chunk = std::min(kKeys, block.visible - start);
          const float late = block.score(start, chunk, weights);
          gemm({chunk, lanes, width}, v.from(start), dy_lanes, {dscores, step}, Write::Assign);
          for (Index i = 0; i < lanes; i += kLanes) {
            const Mask used(lanes_at(i, count));
            const float* kept = result.softmax.data + 2 * pair * block.queries + first + i;
            const Vec top = used.load(kept), share = used.load(kept + block.queries);
            const Vec mean = means[i / kLanes];
            const Positions positions = block.mask_at(i, start);
            float *w = weights + i, *d = dscores + i;
            const float* bias = block.bias + i;
            block.for_keys(chunk, [&](Index s) __attribute__((always_inline)) {
              const Vec weight = exp((load(w + s * step) - top) * late) * share;
              const Vec left = dropout.apply(weight, positions + s);
              store(w + s * step, left);
              Vec dscore = left * load(d + s * step) - weight * mean;
              if (is_marked) dscore = load(bias + s * step) == kMark ? Vec{} : dscore;
              store(d + s * step, dscore);
            });
          }
          if (dbias)
            store_lanes({dscores, step}, block_of(block.of_block(dbias), 0, count, start, chunk));
          if (din.k) add_to_keys({dscores, step}, chunk, q_rows, {dk + start * size, size});
          if (din.v) add_to_keys({weights, step}, chunk, dy_rows, {dv + start * width, width});
          if (din.q) block.mix(dscores, start, chunk, k, size);
        }
        if (din.q) block.finish(scales, block.of_block(din.q));
        if (!dbias) continue;
        const RealOut<2> hidden = block_of(block.of_block(dbias), 0, count, block.visible, keys);
        for (Index i = 0; i < count; ++i)
          clear(hidden.at(i), hidden.size[1]);  // by the causal mask
      }
      const float scale = options.scale;
      if (din.k) store_rows({dk, size}, block.of_head(din.k), [=](Index) { return scale; });
      if (din.v) store_rows({dv, width}, block.of_head(din.v), [](Index) { return 1.f; });
    }
  });
}

TSFAST_EXPORT(dot_product_attention_forward);
TSFAST_EXPORT(dot_product_attention_backward);

}  // namespace
}  // namespace tsfast
