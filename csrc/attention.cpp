// Self-attention over a few dozen tokens with small heads.
//
// Such matrices are too small to fill a vector, so each lane holds another batch item, and every
// product and the softmax are plain vector arithmetic. Backward computes the weights again.
#include <cmath>

#include "encoder.h"
#include "simd/math.h"
#include "simd/parallel.h"
#include "simd/random.h"
#include "simd/tile.h"

namespace tsfast {
namespace {

struct Matrix {
  Vec* data;
  Index row, column = 1;

  Matrix transposed() const { return {data, column, row}; }
};

// c = scale · a · b in each lane. Blocks at the edges repeat the last row or column.
void multiply(Index rows, Index columns, Index depth, Matrix a, Matrix b, Matrix c, float scale) {
  constexpr int kHeight = 4, kWidth = kLanes == 16 ? 4 : 2;
  for (Index top = 0; top < rows; top += kHeight) {
    for (Index left = 0; left < columns; left += kWidth) {
      const auto row = [=](int i) { return std::min(top + i, rows - 1); };
      const auto column = [=](int j) { return std::min(left + j, columns - 1); };
      Vec sums[kHeight][kWidth] = {};
      for (Index k = 0; k < depth; ++k) {
        TSFAST_UNROLL for (int i = 0; i < kHeight; ++i) {
          TSFAST_UNROLL for (int j = 0; j < kWidth; ++j) {
            sums[i][j] +=
                a.data[row(i) * a.row + k * a.column] * b.data[k * b.row + column(j) * b.column];
          }
        }
      }
      TSFAST_UNROLL for (int i = 0; i < kHeight; ++i) {
        TSFAST_UNROLL for (int j = 0; j < kWidth; ++j) {
          c.data[row(i) * c.row + column(j) * c.column] = sums[i][j] * scale;
        }
      }
    }
  }
}

// A job is kLanes batch items and a group of heads that is about one vector wide.
struct Job {
  Index batch, tokens, dim, heads, size, group, groups, pitch;
  float scale;
  Index first_item = 0, first_head = 0, own_heads = 0;

  Job(const DenseIn<3>& qkv, Index heads)
      : batch(qkv.size[0]),
        tokens(qkv.size[1]),
        dim(qkv.size[2] / 3),
        heads(heads),
        size(dim / heads),
        group(std::clamp<Index>(16 / size, 1, heads)),
        groups(ceil_div(heads, group)),
        pitch(group * size | 1),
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

  // x is [batch, tokens, parts · dim].
  void load(const DenseIn<3>& x, Vec* panels) const {
    for (Index part = 0; part * dim < x.size[2]; ++part) {
      for (Index n = 0; n < tokens; ++n) {
        transpose({x.at(first_item, n, part * dim + first_head * size), x.stride[0]},
                  lanes_at(first_item, batch), own_heads * size,
                  {floats(panels + part * panel() + n * pitch), kLanes});
      }
    }
  }
  void store(const Vec* panels, const DenseOut<3>& y) const {
    for (Index part = 0; part * dim < y.size[2]; ++part) {
      for (Index n = 0; n < tokens; ++n) {
        transpose({floats(panels + part * panel() + n * pitch), kLanes}, own_heads * size,
                  lanes_at(first_item, batch),
                  {y.at(first_item, n, part * dim + first_head * size), y.stride[0]});
      }
    }
  }

  Positions mask_start(Index h) const {
    return Positions::strided((first_item * heads + first_head + h) * tokens * tokens,
                              heads * tokens * tokens);
  }

  void softmax_weights(Vec* qkv, Index h, Vec* weights) const {
    multiply(tokens, tokens, size, head(qkv, 0, h), head(qkv, 1, h).transposed(), {weights, tokens},
             scale);
    for (Vec* row = weights; row < weights + tokens * tokens; row += tokens) {
      Vec top = row[0], total{};
      for (Index j = 1; j < tokens; ++j) top = at_least(row[j], top);
      for (Index j = 0; j < tokens; ++j) total += row[j] = exp(row[j] - top);
      const Vec share = reciprocal(total);
      for (Index j = 0; j < tokens; ++j) row[j] *= share;
    }
  }
};

void attend_backward(DenseIn<3> qkv, Seed seed, Index heads, double rate, DenseIn<3> dy,
                     DenseOut<3> dqkv) {
  Job(qkv, heads).team().run([&](const Share& share) {
    Job job(qkv, heads);
    const Index tokens = job.tokens, size = job.size;
    const Dropout dropout(seed, rate);
    Scratch input(3 * job.panel()), grad(job.panel()), output(3 * job.panel());
    Scratch weights(tokens * tokens), slopes(tokens * tokens), kept(tokens);
    const Matrix p{weights, tokens}, ds{slopes, tokens};
    input.clear();
    grad.clear();
    for (Index number = share.begin; number < share.end; ++number) {
      job.select(number);
      job.load(qkv, input);
      job.load(dy, grad);
      for (Index h = 0; h < job.own_heads; ++h) {
        const Matrix g = job.head(grad, 0, h);
        job.softmax_weights(input, h, weights);
        multiply(tokens, tokens, size, g, job.head(input, 2, h).transposed(), ds, 1);
        const Positions start = dropout ? job.mask_start(h) : Positions{};
        for (Index row = 0; row < tokens * tokens; row += tokens) {
          Vec mean{}, *w = weights + row, *s = slopes + row;
          for (Index j = 0; j < tokens; ++j) {
            kept[j] = dropout.apply(w[j], start + (row + j));
            mean += s[j] *= kept[j];
          }
          for (Index j = 0; j < tokens; ++j) s[j] -= w[j] * mean, w[j] = kept[j];
        }
        multiply(tokens, size, tokens, ds, job.head(input, 1, h), job.head(output, 0, h),
                 job.scale);
        multiply(tokens, size, tokens, ds.transposed(), job.head(input, 0, h),
                 job.head(output, 1, h), job.scale);
        multiply(tokens, size, tokens, p.transposed(), g, job.head(output, 2, h), 1);
      }
      job.store(output, dqkv);
    }
  });
}

TSFAST_EXPORT(attend_backward);

}  // namespace

void attend_forward(DenseIn<3> qkv, Seed seed, Index heads, double rate, DenseOut<3> y) {
  Job(qkv, heads).team().run([&](const Share& share) {
    Job job(qkv, heads);
    const Index tokens = job.tokens;
    const Dropout dropout(seed, rate);
    Scratch input(3 * job.panel()), output(job.panel()), weights(tokens * tokens);
    input.clear();
    for (Index number = share.begin; number < share.end; ++number) {
      job.select(number);
      job.load(qkv, input);
      for (Index h = 0; h < job.own_heads; ++h) {
        job.softmax_weights(input, h, weights);
        const Positions start = dropout ? job.mask_start(h) : Positions{};
        for (Index i = 0; dropout && i < tokens * tokens; ++i)
          weights[i] *= dropout.factor(start + i);
        multiply(tokens, job.size, tokens, {weights, tokens}, job.head(input, 2, h),
                 job.head(output, 0, h), 1);
      }
      job.store(output, y);
    }
  });
}

TSFAST_EXPORT(attend_forward);

}  // namespace tsfast
