// Attention of any length and head size, with a bias, a causal mask and dropout.
//
// A thread owns whole heads. A block of queries goes in the vector lanes, so the softmax needs no
// sum across a vector, and keys and values are scalar factors: a head of 4 fills the lanes as well
// as one of 64. The weights exist for one block at a time. Backward forms them again from each
// query's largest score and total, a chunk of keys at a time.
#include <cmath>
#include <limits>

#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/random.h"
#include "simd/rounded.h"

namespace tsfast {
namespace {

constexpr Index kQueries = kRegisters == 32 ? 64 : 48, kKeys = 96;
constexpr Index kNarrowestRounded = 16;  // head for which bfloat16 pays
constexpr float kMark = std::numeric_limits<float>::infinity(), kNever = -kMark;

// [batch, heads, tokens, size], or the gradients.
template <class T>
struct Heads {
  View<RealAs<T>, 4> q, k, v;
  auto fields() { return std::tie(q, k, v); }
};

struct Options {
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

template <class T>
struct Result {
  View<RealAs<T>, 4> y;
  Dense<T, 4> softmax;  // [batch, heads, 2, queries]: the largest score, and 1 / total
  auto fields() { return std::tie(y, softmax); }
};

// Part of a head, with any strides.
template <class T>
struct Matrix {
  Address<T> data;
  Index rows, columns, row, column;

  Matrix transposed() const { return {data, columns, rows, column, row}; }
};

template <class T>
Matrix<T> dense_rows(T* data, Index rows, Index columns, Index pitch) {
  return {data, rows, columns, pitch, 1};
}

template <class T, class U>
void copy(Matrix<T> from, Matrix<U> to, float scale = 1) {
  if (to.column != 1 && to.row == 1) return copy(from.transposed(), to.transposed(), scale);
  if (from.column == 1 && to.column == 1) {
    unswitched(from.data, [=](auto x) __attribute__((always_inline)) {
      for (Index i = 0; i < from.rows; ++i) {
        for_vectors(from.columns, [=](Index j, auto lanes) __attribute__((always_inline)) {
          prefetch(x + ((i + 16) * from.row + j));
          lanes.store(to.data + (i * to.row + j), lanes.load(x + (i * from.row + j)) * scale);
        });
      }
    });
  } else if (from.row == 1 && to.column == 1 && scale == 1) {
    transpose({from.data, from.column}, from.columns, from.rows, {to.data, to.row});
  } else {
    for (Index i = 0; i < from.rows; ++i) {
      for (Index j = 0; j < from.columns; ++j) {
        Pointer<Real>(to.data).set(i * to.row + j * to.column,
                                   from.data[i * from.row + j * from.column] * scale);
      }
    }
  }
}

// One thread's memory, and the head and block of queries that it is at.
struct Block {
  const Heads<const float>& in;
  const Options& options;
  const bool may_round;
  const Dropout dropout{options.seed, options.rate};
  const Index queries = in.q.size[2], keys = in.k.size[2], size = in.q.size[3];
  const Index width = in.v.size[3];
  const bool rounds = may_round && std::min(size, width) >= kNarrowestRounded;
  // The scale in two factors. Queries take the first, which rounds no bfloat16, and exponents the
  // second. So scores, biases and the saved largest score are all in units of `late`.
  const float early = rounds && std::isnormal(options.scale)
                          ? std::copysign(std::exp2(std::logb(options.scale)), options.scale)
                          : options.scale;
  const float late = early == options.scale ? 1 : options.scale / early;
  const Index step = round_up(ceil_div(queries, ceil_div(queries, kQueries)), kLanes);
  Scratch<float> k{keys * size}, v{keys * width}, q{step * size}, q_lanes{size * step};
  const bool marked = (options.fills || late != 1) && options.bias;
  Scratch<float> marks{marked ? keys * step : 1};  // the bias of the keys last scored
  Index pair = 0, first = 0, count = 0, lanes = 0, visible = 0;

  Team team() const {
    return {in.q.size[0] * in.q.size[1], ceil_div(queries, kLanes) * keys * (size + width + 30)};
  }

  template <class T>
  Matrix<T> of_head(const View<T, 4>& x) const {
    const Index heads = in.q.size[1];
    return {x.at(pair / heads, pair % heads), x.size[2], x.size[3], x.stride[2], x.stride[3]};
  }
  template <class T>
  Matrix<T> of_block(const View<T, 4>& x) const {
    const Matrix<T> all = of_head(x);
    return {all.data + first * all.row, count, all.columns, all.row, all.column};
  }

  void select_head(Index number) {
    pair = number;
    copy(of_head(in.k), dense_rows<float>(k, keys, size, size));
    copy(of_head(in.v), dense_rows<float>(v, keys, width, width));
  }

  void select_block(Index start) {
    first = start;
    count = std::min(step, queries - first);
    lanes = round_up(count, kLanes);
    visible = options.causal ? std::min(keys, first + count) : keys;
    copy(of_block(in.q), dense_rows<float>(q, count, size, size), early);
    into_lanes(dense_rows<const float>(q, count, size, size), q_lanes);
  }

  // Unused lanes are zeroed: they then add nothing to any gradient.
  template <class T>
  void into_lanes(Matrix<T> rows, float* to) const {
    if (count < lanes) std::fill_n(to, rows.columns * step, 0.f);
    copy(rows.transposed(), dense_rows(to, rows.columns, count, step));
  }
  void from_lanes(const float* from, Matrix<Real> rows) const {
    copy(dense_rows(from, rows.columns, count, step).transposed(), rows);
  }

  // [key, query]
  void score(const Left& all_keys, const Right& own_queries, Index start, Index chunk, float* to) {
    if (options.bias) {
      const Matrix<const Real> all = of_block(options.bias);
      into_lanes<const Real>({all.data + start * all.column, count, chunk, all.row, all.column},
                             marked ? marks : to);
    }
    gemm({chunk, lanes, size}, all_keys.from(start), own_queries, {to, step},
         add_if(options.bias && !marked));
    for (Index row = 0; marked && row < chunk * step; row += step) {
      for (Index i = row; i < row + lanes; i += kLanes) {
        const Vec bias = load(marks + i);
        store(to + i,
              bias == mark() ? splat(options.fill / late) : load(to + i) + bias * (1 / late));
      }
    }
    for (Index s = std::max(start, first + 1); options.causal && s < start + chunk; ++s) {
      std::fill_n(to + (s - start) * step, std::min(s - first, lanes), kNever);
    }
  }

  // The bias that stands for a filled score. Without `fills`, nothing equals it.
  float mark() const { return options.fills ? kMark : NAN; }

  Positions mask_at(Index lane, Index key) const {
    if (!dropout) return Positions{};
    return Positions::strided((pair * queries + first + lane) * keys + key, keys);
  }
};

void dot_product_attention_forward(const Heads<const float>& in, const Options& options,
                                   const Result<float>& result) {
  Block{in, options, false}.team().run([&](const Share& share) {
    Block block{in, options, rounds_for(result.y)};
    const Index step = block.step, size = block.size, width = block.width;
    const bool rounds = block.rounds;
    const float late = block.late;
    const Dropout dropout = block.dropout;
    Scratch<float> weights(block.keys * step), output(width * step);
    for (Index pair = share.begin; pair < share.end; ++pair) {
      block.select_head(pair);
      const PackedLeft k(rounds, {block.k, size, 1}, block.keys, size);
      const PackedLeft v(rounds, {block.v, 1, width}, width, block.keys);
      for (Index first = 0; first < block.queries; first += step) {
        block.select_block(first);
        const Index keys = block.visible;
        block.score(k, PackedRight(rounds, {block.q_lanes, step}, size, block.lanes), 0, keys,
                    weights);
        Vec shares[kQueries / kLanes];
        for (Index i = 0; i < block.lanes; i += kLanes) {
          float* column = weights + i;
          Vec top = splat(kNever), total{};
          for (Index s = 0; s < keys; ++s) top = at_least(load(column + s * step), top);
          top = top == kNever ? Vec{} : top;
          const Positions start = block.mask_at(i, 0);
          for (Index s = 0; s < keys; ++s) {
            const Vec weight = exp((load(column + s * step) - top) * late);
            total += weight;
            store(column + s * step, dropout.apply(weight, start + s));
          }
          shares[i / kLanes] = total == 0 ? splat(options.fills ? kMark : 0) : 1.f / total;
          const Mask used(lanes_at(i, block.count));
          float* kept = result.softmax.data + 2 * pair * block.queries + first + i;
          used.store(kept, top);
          used.store(kept + block.queries, shares[i / kLanes]);
        }
        gemm_rounding({width, block.lanes, keys}, v, {weights, step}, {output, step},
                      Write::Assign);
        for (float* row = output; row < output + width * step; row += step) {
          for (Index i = 0; i < block.lanes; i += kLanes) {
            store(row + i, load(row + i) * shares[i / kLanes]);
          }
        }
        block.from_lanes(output, block.of_block(result.y));
      }
    }
  });
}

void dot_product_attention_backward(const Heads<const float>& in, const Options& options,
                                    const Result<const float>& result, RealIn<4> dy,
                                    const Heads<float>& din, RealOut<4> dbias) {
  Block{in, options, false}.team().run([&](const Share& share) {
    Block block{in, options, rounds_for(result.y)};
    const bool rounds = block.rounds;
    const float late = block.late, mark = block.mark();
    const Index step = block.step, size = block.size, width = block.width, keys = block.keys;
    const Dropout dropout = block.dropout;
    Scratch<float> grad(step * width), grad_lanes(width * step), y_lanes(width * step);
    Scratch<float> weights(kKeys * step), dscores(kKeys * step);
    Scratch<float> dq(size * step), dk(keys * size), dv(keys * width);
    for (Index pair = share.begin; pair < share.end; ++pair) {
      block.select_head(pair);
      const PackedLeft k(rounds, {block.k, size, 1}, keys, size);
      const PackedLeft k_transposed(rounds && din.q, {block.k, 1, size}, size, keys);
      const PackedLeft v(rounds, {block.v, width, 1}, keys, width);
      dk.clear();
      dv.clear();
      for (Index first = 0; first < block.queries; first += step) {
        block.select_block(first);
        const Index count = block.count, lanes = block.lanes;
        copy(block.of_block(dy), dense_rows<float>(grad, count, width, width));
        block.into_lanes(dense_rows<const float>(grad, count, width, width), grad_lanes);
        block.into_lanes(block.of_block(result.y), y_lanes);
        Vec means[kQueries / kLanes] = {};
        for (Index row = 0; row < width * step; row += step) {
          for (Index i = 0; i < lanes; i += kLanes) {
            means[i / kLanes] += load(grad_lanes + row + i) * load(y_lanes + row + i);
          }
        }
        const PackedRight q_lanes(rounds, {block.q_lanes, step}, size, lanes);
        const PackedRight q_rows(rounds, {block.q, size}, count, size);
        const PackedRight dy_lanes(rounds, {grad_lanes, step}, width, lanes);
        const PackedRight dy_rows(rounds, {grad, width}, count, width);
        for (Index start = 0; start < block.visible; start += kKeys) {
          const Index chunk = std::min(kKeys, block.visible - start);
          block.score(k, q_lanes, start, chunk, weights);
          gemm({chunk, lanes, width}, v.from(start), dy_lanes, {dscores, step}, Write::Assign);
          for (Index i = 0; i < lanes; i += kLanes) {
            const Mask used(lanes_at(i, count));
            const float* kept = result.softmax.data + 2 * pair * block.queries + first + i;
            const Vec top = used.load(kept), share = used.load(kept + block.queries);
            const Vec mean = means[i / kLanes];
            const Positions positions = block.mask_at(i, start);
            float *w = weights + i, *d = dscores + i;
            for (Index s = 0; s < chunk; ++s, w += step, d += step) {
              const Vec weight = exp((load(w) - top) * late) * share;
              const Vec left = dropout.apply(weight, positions + s);
              store(w, left);
              const Vec dscore = left * load(d) - weight * mean;
              const Vec bias = block.marked ? load(block.marks + s * step + i) : Vec{};
              store(d, bias == mark ? Vec{} : dscore);
            }
          }
          if (dbias) {
            const Matrix<Real> all = block.of_block(dbias);
            block.from_lanes(dscores,
                             {all.data + start * all.column, count, chunk, all.row, all.column});
          }
          if (din.q) {
            gemm_rounding({size, lanes, chunk}, k_transposed.from(0, start), {dscores, step},
                          {dq, step}, add_if(start > 0));
          }
          if (din.k) {
            gemm_rounding({chunk, size, count}, {dscores, step, 1}, q_rows,
                          {dk + start * size, size}, Write::Add);
          }
          if (din.v) {
            gemm_rounding({chunk, width, count}, {weights, step, 1}, dy_rows,
                          {dv + start * width, width}, Write::Add);
          }
        }
        if (dbias) {  // of the keys that the causal mask hides from the whole block
          const Matrix<Real> all = block.of_block(dbias);
          const float zero = 0;
          const Index hidden = keys - block.visible;
          copy(Matrix<const float>{&zero, count, hidden, 0, 0},
               Matrix<Real>{all.data + block.visible * all.column, count, hidden, all.row,
                            all.column});
        }
        if (!din.q) continue;
        copy(dense_rows<float>(dq, size, lanes, step), dense_rows<float>(dq, size, lanes, step),
             options.scale);
        block.from_lanes(dq, block.of_block(din.q));
      }
      if (din.k) copy(dense_rows<float>(dk, keys, size, size), block.of_head(din.k), late);
      if (din.v) copy(dense_rows<float>(dv, keys, width, width), block.of_head(din.v));
    }
  });
}

TSFAST_EXPORT(dot_product_attention_forward);
TSFAST_EXPORT(dot_product_attention_backward);

}  // namespace
}  // namespace tsfast
