// Self-attention with small heads.
//
// Such matrices are too small to fill a vector, so each lane holds another batch item, and every
// matmul and the softmax are plain vector arithmetic. The weights exist for one block of queries
// at a time, and backward computes them again.
#include <cmath>

#include "encoder.h"
#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/random.h"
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

// The rows of c must be dense.
void multiply(Index rows, Index columns, Index depth, Matrix a, Matrix b, Matrix c, float scale,
              bool add = false) {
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
  Index batch, tokens, dim, heads, size, group, groups, pitch, block;
  float scale;
  Index first_item = 0, first_head = 0, own_heads = 0;

  Job(const DenseRealIn<3>& qkv, Index heads)
      : batch(qkv.size[0]),
        tokens(qkv.size[1]),
        dim(qkv.size[2] / 3),
        heads(heads),
        size(dim / heads),
        group(std::clamp<Index>((qkv.data.is_float() ? 16 : 32) / size, 1, heads)),
        groups(ceil_div(heads, group)),
        pitch(group * size | 1),
        block(std::min(tokens, ceil_div(kMostWeights, tokens * kHeight) * kHeight)),
        scale(1 / std::sqrt(size)) {}

  Team team() const {
    return {ceil_div(batch, kLanes) * groups, group * tokens * tokens * (size + 20)};
  }
  Index panel() const { return tokens * pitch; }
  Matrix head(Vec* panels, int part, Index h) const {
    return {panels + part * panel() + h * size, pitch};
  }

  void select(Index number) {
    first_item = number / groups * kLanes;
    first_head = number % groups * group;
    own_heads = std::min(group, heads - first_head);
  }

  // Every token of every item lies on a cache line of its own, which no hardware prefetcher finds.
  void expect(Rows<const Real> items) const {
    for (int lane = 0; lane < lanes_at(first_item, batch); ++lane) {
      for (Index i = 0; i < own_heads * size; i += 16) prefetch(items[lane] + i);
    }
  }

  // x is [batch, tokens, parts · dim].
  void load(const DenseRealIn<3>& x, Vec* panels) const {
    for (Index part = 0; part * dim < x.size[2]; ++part) {
      for (Index n = 0; n < tokens; ++n) {
        const auto from = x.at(first_item, n, part * dim + first_head * size);
        expect({from + 3 * x.stride[1], x.stride[0]});
        transpose({from, x.stride[0]}, lanes_at(first_item, batch), own_heads * size,
                  {floats(panels + part * panel() + n * pitch), kLanes});
      }
    }
  }
  void store(const Vec* panels, const DenseRealOut<3>& y) const {
    for (Index part = 0; part * dim < y.size[2]; ++part) {
      for (Index n = 0; n < tokens; ++n) {
        const auto to = y.at(first_item, n, part * dim + first_head * size);
        expect({to + 3 * y.stride[1], y.stride[0]});
        transpose({floats(panels + part * panel() + n * pitch), kLanes}, own_heads * size,
                  lanes_at(first_item, batch), {to, y.stride[0]});
      }
    }
  }

  Positions mask_start(Index h, Index first) const {
    return Positions::strided(((first_item * heads + first_head + h) * tokens + first) * tokens,
                              heads * tokens * tokens);
  }

  // Calls visit(head, first query, queries) for every block of the selected job.
  template <class Visit>
  void for_each_block(Visit visit) const {
    for (Index h = 0; h < own_heads; ++h) {
      for (Index first = 0; first < tokens; first += block) {
        visit(h, first, std::min(block, tokens - first));
      }
    }
  }

  void softmax_weights(Vec* qkv, Index h, Index first, Index queries, Vec* weights) const {
    multiply(queries, tokens, size, head(qkv, 0, h).from_row(first), head(qkv, 1, h).transposed(),
             {weights, tokens}, scale);
    for (Vec* row = weights; row < weights + queries * tokens; row += tokens) {
      Vec top = row[0], total{};
      for (Index j = 1; j < tokens; ++j) top = at_least(row[j], top);
      for (Index j = 0; j < tokens; ++j) total += row[j] = exp(row[j] - top);
      const Vec share = reciprocal(total);
      for (Index j = 0; j < tokens; ++j) row[j] *= share;
    }
  }
};

void self_attention_backward(DenseRealIn<3> qkv, Seed seed, Index heads, double rate,
                             DenseRealIn<3> dy, DenseRealOut<3> dqkv) {
  Job(qkv, heads).team().run([&](const Share& share) {
    Job job(qkv, heads);
    const Index tokens = job.tokens, size = job.size;
    const Dropout dropout(seed, rate);
    Scratch input(3 * job.panel()), grad(job.panel()), output(3 * job.panel());
    Scratch weights(job.block * tokens), dscores(job.block * tokens), kept(tokens);
    const Matrix p{weights, tokens}, ds{dscores, tokens};
    input.clear();
    grad.clear();
    for (Index number = share.begin; number < share.end; ++number) {
      job.select(number);
      job.load(qkv, input);
      job.load(dy, grad);
      job.for_each_block([&](Index h, Index first, Index queries) {
        const Matrix g = job.head(grad, 0, h).from_row(first);
        job.softmax_weights(input, h, first, queries, weights);
        multiply(queries, tokens, size, g, job.head(input, 2, h).transposed(), ds, 1);
        const Positions start = dropout ? job.mask_start(h, first) : Positions{};
        for (Index row = 0; row < queries * tokens; row += tokens) {
          Vec mean{}, *w = weights + row, *s = dscores + row;
          for (Index j = 0; j < tokens; ++j) {
            kept[j] = dropout.apply(w[j], start + (row + j));
            mean += s[j] *= kept[j];
          }
          for (Index j = 0; j < tokens; ++j) {
            s[j] -= w[j] * mean;
            w[j] = kept[j];
          }
        }
        multiply(queries, size, tokens, ds, job.head(input, 1, h),
                 job.head(output, 0, h).from_row(first), job.scale);
        multiply(tokens, size, queries, ds.transposed(), job.head(input, 0, h).from_row(first),
                 job.head(output, 1, h), job.scale, first > 0);
        multiply(tokens, size, queries, p.transposed(), g, job.head(output, 2, h), 1, first > 0);
      });
      job.store(output, dqkv);
    }
  });
}

TSFAST_EXPORT(self_attention_backward);

}  // namespace

void self_attention_forward(DenseRealIn<3> qkv, Seed seed, Index heads, double rate,
                            DenseRealOut<3> y) {
  Job(qkv, heads).team().run([&](const Share& share) {
    Job job(qkv, heads);
    const Index tokens = job.tokens;
    const Dropout dropout(seed, rate);
    Scratch input(3 * job.panel()), output(job.panel()), weights(job.block * tokens);
    input.clear();
    for (Index number = share.begin; number < share.end; ++number) {
      job.select(number);
      job.load(qkv, input);
      job.for_each_block([&](Index h, Index first, Index queries) {
        job.softmax_weights(input, h, first, queries, weights);
        const Positions start = dropout ? job.mask_start(h, first) : Positions{};
        for (Index i = 0; dropout && i < queries * tokens; ++i)
          weights[i] *= dropout.factor(start + i);
        multiply(queries, job.size, tokens, {weights, tokens}, job.head(input, 2, h),
                 job.head(output, 0, h).from_row(first), 1);
      });
      job.store(output, y);
    }
  });
}

TSFAST_EXPORT(self_attention_forward);

}  // namespace tsfast
