// Attention with small heads, and no mask.
//
// Such matrices are too small to fill a vector, so each lane holds another batch item, and every
// matmul and the softmax are plain vector arithmetic. The weights exist for one block of queries
// at a time, and backward computes them again.
#include "attention.h"

#include <cmath>

#include "encoder.h"
#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/tile.h"

namespace tsfast {
namespace {

constexpr Index kHeight = 3;             // rows of a matmul at a time: 12 sums in 16 registers
constexpr Index kMostWeights = 64 * 64;  // vectors in a block of queries; they must stay in L2

struct Matrix {
  Vec* data;
  Index row, column = 1;

  Matrix transposed() const { return {data, column, row}; }
  Matrix from_row(Index first) const { return {data + first * row, row, column}; }
};

// c = scale · a · b in each lane, or c plus that, for a block that stays in registers.
template <int Height, int Width>
TSFAST_INLINE void multiply_block(Index depth, Matrix a, Matrix b, Matrix c, float scale,
                                  bool add) {
  Vec sums[Height][Width] = {};
  for (; depth > 0; --depth, a.data += a.column, b.data += b.row) {
    Vec left[Height];
    TSFAST_UNROLL for (int i = 0; i < Height; ++i) left[i] = a.data[i * a.row];
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) {
      const Vec right = b.data[j * b.column];
      TSFAST_UNROLL for (int i = 0; i < Height; ++i) sums[i][j] += left[i] * right;
    }
  }
  TSFAST_UNROLL for (int i = 0; i < Height; ++i) {
    TSFAST_UNROLL for (int j = 0; j < Width; ++j) {
      Vec& to = c.data[i * c.row + j];
      to = add ? to + sums[i][j] * scale : sums[i][j] * scale;
    }
  }
}

// Not inlined, so that the strides keep their registers.
template <int Height>
__attribute__((noinline)) void multiply_rows(Index columns, Index depth, Matrix a, Matrix b,
                                             Matrix c, float scale, bool add) {
  for (; columns >= 4; columns -= 4, b.data += 4 * b.column, c.data += 4) {
    multiply_block<Height, 4>(depth, a, b, c, scale, add);
  }
  for (; columns > 0; --columns, b.data += b.column, ++c.data) {
    multiply_block<Height, 1>(depth, a, b, c, scale, add);
  }
}

// The rows or the columns of c must be dense.
void multiply(Index rows, Index columns, Index depth, Matrix a, Matrix b, Matrix c, float scale,
              bool add = false) {
  if (c.column != 1) {
    return multiply(columns, rows, depth, b.transposed(), a.transposed(), c.transposed(), scale,
                    add);
  }
  Index top = 0;
  for (; top + kHeight <= rows; top += kHeight) {
    multiply_rows<kHeight>(columns, depth, a.from_row(top), b, c.from_row(top), scale, add);
  }
  for (; top < rows; ++top) {
    multiply_rows<1>(columns, depth, a.from_row(top), b, c.from_row(top), scale, add);
  }
}

// A job is kLanes batch items and a group of heads that fills about one cache line.
struct Job {
  const AttentionOptions& options;
  Index batch, heads, queries, keys, size, width, group, groups, block;
  Index first_item = 0, first_head = 0, own_heads = 0;

  Job(const Heads<const float>& in, const AttentionOptions& options)
      : options(options),
        batch(in.q.size[0]),
        heads(in.q.size[1]),
        queries(in.q.size[2]),
        keys(in.k.size[2]),
        size(in.q.size[3]),
        width(in.v.size[3]),
        group(std::clamp<Index>((in.v.data.is_float() ? 16 : 32) / width, 1, heads)),
        groups(ceil_div(heads, group)),
        block(std::min(queries, ceil_div(kMostWeights, keys * kHeight) * kHeight)) {}

  Team team() const {
    return {ceil_div(batch, kLanes) * groups, group * queries * keys * ((size + width) / 2 + 20)};
  }

  void select(Index number) {
    first_item = number / groups * kLanes;
    first_head = number % groups * group;
    own_heads = std::min(group, heads - first_head);
  }

  Positions mask_start(Index h, Index first) const {
    return Positions::strided(((first_item * heads + first_head + h) * queries + first) * keys,
                              heads * queries * keys);
  }

  // Calls visit(head, first query, queries) for every block of the selected job.
  template <class Visit>
  void for_each_block(Visit visit) const {
    for (Index h = 0; h < own_heads; ++h) {
      for (Index first = 0; first < queries; first += block) {
        visit(h, first, std::min(block, queries - first));
      }
    }
  }

  void softmax_weights(Matrix q, Matrix k, Index count, Vec* weights) const {
    multiply(count, keys, size, q, k.transposed(), {weights, keys}, options.scale);
    for (Vec* row = weights; row < weights + count * keys; row += keys) {
      Vec top = row[0], total{};
      for (Index j = 1; j < keys; ++j) top = at_least(row[j], top);
      for (Index j = 0; j < keys; ++j) total += row[j] = exp(row[j] - top);
      const Vec share = reciprocal(total);
      for (Index j = 0; j < keys; ++j) row[j] *= share;
    }
  }
};

// A job's part of a tensor [batch, heads, tokens, size], in the order in which it lies in memory.
// It moves in runs: all heads of a token, or all tokens of a head, where those lie side by side.
// Where the tokens are innermost, they and the features change roles.
template <class T>
class Panel {
 public:
  Panel(const Job& job, const View<T, 4>& x, Index tokens, Index size)
      : job_(job),
        turned_(x.stride[3] != 1 && x.stride[2] == 1),
        x_{x.data, {}, {x.stride[0], x.stride[1], x.stride[2 + turned_], x.stride[3 - turned_]}},
        tokens_(turned_ ? size : tokens),
        size_(turned_ ? tokens : size),
        by_head_(x_.stride[2] == size_ && x.stride[1] != size_),
        pitch_((by_head_ ? tokens_ : job.group) * size_ | 1),
        memory_((by_head_ ? job.group : tokens_) * pitch_) {
    memory_.clear();
  }

  Matrix operator[](Index h) const {
    const Matrix own{memory_ + h * (by_head_ ? pitch_ : size_), by_head_ ? size_ : pitch_};
    return turned_ ? own.transposed() : own;
  }

  void load() const {
    for_runs([](auto items, int count, Index length, Rows<float> lanes) {
      transpose(items, count, length, lanes);
    });
  }
  void store() const {
    for_runs([](auto items, int count, Index length, Rows<float> lanes) {
      transpose(lanes, length, count, items);
    });
  }

 private:
  template <class Move>
  void for_runs(Move move) const {
    if (!x_) return;
    const int count = lanes_at(job_.first_item, job_.batch);
    const Index outer = by_head_ ? job_.own_heads : tokens_,
                inner = by_head_ ? tokens_ : job_.own_heads;
    const Index outer_step = x_.stride[by_head_ ? 1 : 2], inner_step = x_.stride[by_head_ ? 2 : 1];
    const Index run = x_.stride[3] != 1 ? 1 : inner_step == size_ ? inner * size_ : size_;
    for (Index i = 0; i < outer; ++i) {
      for (Index j = 0; j < inner * size_; j += run) {
        const Index within = j ? j / size_ * inner_step + j % size_ * x_.stride[3] : 0;
        const Rows<T> items{x_.at(job_.first_item, job_.first_head) + (i * outer_step + within),
                            x_.stride[0]};
        // Every run of every item lies on cache lines of its own, which no hardware prefetcher
        // finds.
        for (int lane = 0; lane < count; ++lane) {
          for (Index k = 0; k < run; k += 16)
            prefetch(items[lane] + ((by_head_ ? 1 : 3) * outer_step + k));
        }
        move(items, count, run, Rows<float>{floats(memory_ + i * pitch_ + j), kLanes});
      }
    }
  }

  const Job& job_;
  const bool turned_;
  const View<T, 4> x_;
  const Index tokens_, size_;
  const bool by_head_;
  const Index pitch_;
  Scratch<> memory_;
};

template <class T>
struct Panels {
  Panel<RealAs<T>> q, k, v;

  Panels(const Job& job, const Heads<T>& x)
      : q(job, x.q, job.queries, job.size),
        k(job, x.k, job.keys, job.size),
        v(job, x.v, job.keys, job.width) {}
};

// Part `part` of x [batch, tokens, parts · dim], cut into heads.
template <class T>
View<T, 4> heads_of(const Dense<T, 3>& x, Index heads, Index parts = 1, Index part = 0) {
  const Index dim = x.size[2] / parts;
  return {x.at(0, 0, part * dim),
          {x.size[0], heads, x.size[1], dim / heads},
          {x.stride[0], dim / heads, x.stride[1], 1}};
}

template <class T>
Heads<T> split(const Dense<RealAs<T>, 3>& qkv, Index heads) {
  return {heads_of(qkv, heads, 3, 0), heads_of(qkv, heads, 3, 1), heads_of(qkv, heads, 3, 2)};
}

AttentionOptions usual(const DenseRealIn<3>& qkv, Seed seed, Index heads, double rate) {
  return {{}, seed, false, float(1 / std::sqrt(qkv.size[2] / 3 / heads)), rate, false, 0};
}

void self_attention_backward(DenseRealIn<3> qkv, Seed seed, Index heads, double rate,
                             DenseRealIn<3> dy, DenseRealOut<3> dqkv) {
  attend_in_lanes_backward(split<const float>(qkv, heads), usual(qkv, seed, heads, rate),
                           heads_of(dy, heads), split<float>(dqkv, heads));
}

TSFAST_EXPORT(self_attention_backward);

}  // namespace

bool goes_in_lanes(const Heads<const float>& in, const AttentionOptions& options) {
  const Index batch = in.q.size[0], tokens = std::max(in.q.size[2], in.k.size[2]);
  const bool is_small = tokens <= 64 && tokens * (in.q.size[3] + in.v.size[3]) <= 960;
  const bool fills_lanes = 4 * batch >= 3 * round_up(batch, kLanes);
  return is_small && fills_lanes && !options.bias && !options.causal;
}

void attend_in_lanes(const Heads<const float>& in, const AttentionOptions& options,
                     const RealOut<4>& y) {
  Job(in, options).team().run([&](const Share& share) {
    Job job(in, options);
    const Index keys = job.keys;
    const Dropout dropout(options.seed, options.rate);
    const Panels<const float> input(job, in);
    const Panel<Real> output(job, y, job.queries, job.width);
    Scratch weights(job.block * keys);
    for (Index number = share.begin; number < share.end; ++number) {
      job.select(number);
      input.q.load(), input.k.load(), input.v.load();
      job.for_each_block([&](Index h, Index first, Index queries) {
        job.softmax_weights(input.q[h].from_row(first), input.k[h], queries, weights);
        const Positions start = dropout ? job.mask_start(h, first) : Positions{};
        for (Index i = 0; dropout && i < queries * keys; ++i)
          weights[i] *= dropout.factor(start + i);
        multiply(queries, job.width, keys, {weights, keys}, input.v[h], output[h].from_row(first),
                 1);
      });
      output.store();
    }
  });
}

void attend_in_lanes_backward(const Heads<const float>& in, const AttentionOptions& options,
                              const RealIn<4>& dy, const Heads<float>& din) {
  Job(in, options).team().run([&](const Share& share) {
    Job job(in, options);
    const Index keys = job.keys, size = job.size, width = job.width;
    const Dropout dropout(options.seed, options.rate);
    const Panels<const float> input(job, in);
    const Panels<float> output(job, din);
    const Panel<const Real> grad(job, dy, job.queries, width);
    Scratch weights(job.block * keys), dscores(job.block * keys), kept(keys);
    const Matrix p{weights, keys}, ds{dscores, keys};
    for (Index number = share.begin; number < share.end; ++number) {
      job.select(number);
      input.q.load(), input.k.load(), input.v.load(), grad.load();
      job.for_each_block([&](Index h, Index first, Index queries) {
        const Matrix q = input.q[h].from_row(first), g = grad[h].from_row(first);
        job.softmax_weights(q, input.k[h], queries, weights);
        multiply(queries, keys, width, g, input.v[h].transposed(), ds, 1);
        const Positions start = dropout ? job.mask_start(h, first) : Positions{};
        for (Index row = 0; row < queries * keys; row += keys) {
          Vec mean{}, *w = weights + row, *s = dscores + row;
          for (Index j = 0; j < keys; ++j) {
            kept[j] = dropout.apply(w[j], start + (row + j));
            mean += s[j] *= kept[j];
          }
          for (Index j = 0; j < keys; ++j) {
            s[j] -= w[j] * mean;
            w[j] = kept[j];
          }
        }
        multiply(queries, size, keys, ds, input.k[h], output.q[h].from_row(first), options.scale);
        multiply(keys, size, queries, ds.transposed(), q, output.k[h], options.scale, first > 0);
        multiply(keys, width, queries, p.transposed(), g, output.v[h], 1, first > 0);
      });
      output.q.store(), output.k.store(), output.v.store();
    }
  });
}

void self_attention_forward(DenseRealIn<3> qkv, Seed seed, Index heads, double rate,
                            DenseRealOut<3> y) {
  attend_in_lanes(split<const float>(qkv, heads), usual(qkv, seed, heads, rate),
                  heads_of(y, heads));
}

TSFAST_EXPORT(self_attention_forward);

}  // namespace tsfast
