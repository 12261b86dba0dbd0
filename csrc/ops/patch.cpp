// Patch embedding: pad, unfold, project, add positions, drop. The patches of a series are the
// overlapping rows of one padded copy in L1, which the matmul reads through its strides.
#include "simd/gemm.h"
#include "simd/parallel.h"
#include "simd/random.h"

namespace tsfast {
namespace {

// The series of one tile as rows, each with its last step repeated.
class PaddedRows {
 public:
  PaddedRows(Index length, Index padding)
      : length_(length), pitch_(length + padding), tile_(length), rows_(kLanes * pitch_) {}

  float* operator[](int lane) const { return rows_ + lane * pitch_; }
  void clear() { rows_.clear(); }

  void load(const Tile& tile, const RealIn<3>& x) {
    tile.load(x, tile_);
    transpose({floats(tile_), kLanes}, length_, tile.count, {rows_, pitch_});
    for (int lane = 0; lane < tile.count; ++lane) {
      std::fill((*this)[lane] + length_, (*this)[lane + 1], (*this)[lane][length_ - 1]);
    }
  }

  void store_gradient(const Tile& tile, const RealOut<3>& dx) {
    for (int lane = 0; lane < tile.count; ++lane) {
      for (Index t = length_; t < pitch_; ++t) (*this)[lane][length_ - 1] += (*this)[lane][t];
    }
    transpose({rows_, pitch_}, kLanes, length_, {floats(tile_), kLanes});
    tile.store(tile_, dx);
  }

 private:
  Index length_, pitch_;
  Scratch<> tile_;
  Scratch<float> rows_;
};

// Threads share series, not tiles: a tile's output is large.
template <class Body>
void for_tiles(const RealIn<3>& x, const Share& share, Body body) {
  for (Index first = share.begin; first < share.end; first += kLanes) {
    Tile tile(x.size[0], {0, x.size[2]}, first);
    tile.count = lanes_at(first, share.end);
    body(tile);
  }
}

// The inputs, or their gradients.
template <class T>
struct Embedding {
  View<RealAs<T>, 3> x;
  Dense<T, 2> weight;
  Dense<T, 1> bias;
  Dense<T, 2> position;
  auto fields() { return std::tie(x, weight, bias, position); }
};

struct PatchOptions {
  Seed seed;
  Index stride, padding;
  double rate;
  auto fields() { return std::tie(seed, stride, padding, rate); }
};

void patch_embed_forward(const Embedding<const float>& in, const PatchOptions& options,
                         DenseRealOut<4> y) {
  const Index patches = y.size[2], dim = in.weight.size[0], patch_len = in.weight.size[1];
  const Index size = patches * dim;
  Scratch<float> transposed(patch_len * dim), offsets(size);
  transpose({in.weight.data, patch_len}, dim, patch_len, {transposed, dim});
  offsets.clear();
  if (in.position) add_to(offsets, in.position.data, size);
  for (Index n = 0; in.bias && n < patches; ++n) add_to(offsets + n * dim, in.bias.data, dim);
  Team(in.x.size[0] * in.x.size[2], size * (patch_len + 16) / kLanes).run([&](const Share& share) {
    PaddedRows rows(in.x.size[1], options.padding);
    Scratch<float> tokens(size);
    for_tiles(in.x, share, [&](const Tile& tile) {
      rows.load(tile, in.x);
      for (int lane = 0; lane < tile.count; ++lane) {
        const Index at = (tile.first + lane) * size;
        float* to = y.data.is_float() ? y.data.as<float>() + at : tokens.data();
        gemm({patches, dim, patch_len}, {rows[lane], options.stride, 1}, {transposed, dim},
             {to, dim}, Write::Assign);
        for_vectors(size, [=, offset = offsets.data(),
                           dropout = Dropout(options.seed, options.rate)](Index i, auto lanes) {
          const Vec value = lanes.load(to + i) + lanes.load(offset + i);
          lanes.store(y.data + at + i, dropout.apply(value, Positions::consecutive(at + i)));
        });
      }
    });
  });
}

void patch_embed_backward(const Embedding<const float>& in, const PatchOptions& options,
                          DenseRealIn<4> dy, const Embedding<float>& din) {
  const Index patches = dy.size[2], dim = in.weight.size[0], patch_len = in.weight.size[1];
  const Index size = patches * dim;
  const Team team =
      Team(in.x.size[0] * in.x.size[2], size * (patch_len + 16) / kLanes).summing(size);
  Scratch<float> transposed(patch_len * dim), offsets(size);
  const SharedSum weight_sum(team, din.weight ? transposed.data() : nullptr, patch_len * dim);
  const SharedSum offset_sum(team, din.bias || din.position ? offsets.data() : nullptr, size);
  team.run([&](const Share& share) {
    PaddedRows rows(in.x.size[1], options.padding), spread(in.x.size[1], options.padding);
    Scratch<float> grad(size), back(patches * patch_len);
    float *weight_part = weight_sum.start(share), *offset_part = offset_sum.start(share);
    for_tiles(in.x, share, [&](const Tile& tile) {
      if (din.weight) rows.load(tile, in.x);
      if (din.x) spread.clear();
      for (int lane = 0; lane < tile.count; ++lane) {
        const Index at = (tile.first + lane) * size;
        for_vectors(size, [=, to = grad.data(), dropout = Dropout(options.seed, options.rate)](
                              Index i, auto lanes) {
          const Vec value =
              dropout.apply(lanes.load(dy.data + at + i), Positions::consecutive(at + i));
          lanes.store(to + i, value);
          if (offset_part) lanes.store(offset_part + i, lanes.load(offset_part + i) + value);
        });
        if (din.weight) {
          gemm({patch_len, dim, patches}, {rows[lane], 1, options.stride}, {grad, dim},
               {weight_part, dim}, Write::Add);
        }
        if (!din.x) continue;
        gemm({patches, patch_len, dim}, {grad, dim, 1}, {in.weight.data, patch_len},
             {back, patch_len}, Write::Assign);
        for (Index n = 0; n < patches; ++n) {
          add_to(spread[lane] + n * options.stride, back + n * patch_len, patch_len);
        }
      }
      if (din.x) spread.store_gradient(tile, din.x);
    });
  });
  weight_sum.finish();
  offset_sum.finish();
  if (din.weight) transpose({transposed, dim}, patch_len, dim, {din.weight.data, patch_len});
  if (din.position) std::copy_n(offsets.data(), size, din.position.data);
  if (din.bias) std::fill_n(din.bias.data, dim, 0.f);
  for (Index n = 0; din.bias && n < patches; ++n) add_to(din.bias.data, offsets + n * dim, dim);
}

TSFAST_EXPORT(patch_embed_forward);
TSFAST_EXPORT(patch_embed_backward);

}  // namespace
}  // namespace tsfast
