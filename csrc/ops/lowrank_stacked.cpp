// The low-rank matmul for a batch so small that forming each channel's kernel does not pay.
//
// y[b, c, m] = Σ_i (mix[c, i] · x[b, c, m]) · basis[i, m]. For each bin that is one matmul of depth
// rank · frames, with the scaled rows side by side on the left, and the basis stacked on the right.
#include "bins.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kSeriesBlock = 48;

// Writes factor[i] · x for each i, one after another. The width counts floats.
void scale(const float* x, Index width, const float* factor, Index rank, float* to) {
  for_vectors(width, [&](Index j, auto lanes) {
    const Vec z = lanes.load(x + j), turned = signs() * swapped(z);
    for (Index i = 0; i < rank; ++i) {
      lanes.store(to + i * width + j, factor[2 * i] * z + factor[2 * i + 1] * turned);
    }
  });
}

}  // namespace

void stacked_product(const DenseIn<5>& spec, const DenseIn<3>& mix, const DenseRealIn<5>& basis,
                     const DenseOut<5>& y) {
  const Index channels = spec.size[1], series = spec.size[0] * channels, frames = spec.size[3];
  const Index rank = basis.size[0], depth = rank * frames, width = 2 * frames;
  const Index block = std::min(series, kSeriesBlock);
  Team(spec.size[2], series * depth * ceil_div(width, kLanes)).run([&](const Share& share) {
    const Packed stacked(depth, frames), scaled(block, depth);
    for (Index bin = share.begin; bin < share.end; ++bin) {
      for (Index i = 0; i < rank; ++i) {
        const Rows<const Real> from{basis.at(i, bin), width};
        const Rows<float> to = stacked.rows().from(i * frames);
        for_vectors(width, [&](Index j, auto lanes) {
          for (Index n = 0; n < frames; ++n) store(to[n] + j, lanes.load(from[n] + j));
        });
      }
      for (Index first = 0; first < series; first += block) {
        const Index count = std::min(block, series - first);
        for (Index s = first; s < first + count; ++s) {
          scale(spec.at(0, s, bin), width, mix.at(s % channels), rank, scaled.rows()[s - first]);
        }
        complex_gemm({count, frames, depth}, scaled.scalars(), LeftFactor::Plain, stacked.rows(),
                     {y.at(0, first, bin), y.stride[1]}, Write::Assign);
      }
    }
  });
}

}  // namespace tsfast
