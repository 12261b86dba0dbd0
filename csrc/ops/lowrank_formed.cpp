// The low-rank kernels of a few channels, mix · basis, formed whole as rows of complex pairs. The
// BLAS is slow on so flat a matmul.
#include "simd/gemm.h"
#include "simd/parallel.h"

namespace tsfast {
namespace {

constexpr Index kPiece = 512;  // floats

Team team_for(const DenseIn<3>& mix, const DenseIn<2>& basis) {
  return {ceil_div(basis.size[1], kPiece), mix.numel() * kPiece / kLanes};
}

void form_kernels_forward(DenseIn<3> mix, DenseIn<2> basis, DenseOut<2> kernels) {
  const Index channels = mix.size[0], rank = mix.size[1], length = basis.size[1];
  team_for(mix, basis).run([&](const Share& share) {
    for (Index at = share.begin * kPiece; at < share.end * kPiece; at += kPiece) {
      complex_gemm({channels, std::min(kPiece, length - at) / 2, rank}, {mix.data, 2 * rank, 2},
                   LeftFactor::Plain, {basis.data + at, length}, {kernels.data + at, length},
                   Write::Assign);
    }
  });
}

void form_kernels_backward(DenseIn<3> mix, DenseIn<2> basis, DenseIn<2> dkernels, DenseOut<3> dmix,
                           DenseOut<2> dbasis) {
  const Index channels = mix.size[0], rank = mix.size[1], length = basis.size[1];
  const Team team = team_for(mix, basis).summing(dmix.numel());
  const SharedSum mix_sum(team, dmix);
  team.run([&](const Share& share) {
    Scratch<float> memory(2 * rank * (kPiece + kLanes));
    const Rows<float> both{memory, kPiece + kLanes};  // each row of the basis, then i times it
    const Vec signs = lane_numbers() & 1 ? splat(1) : splat(-1);
    float* mix_part = mix_sum.start(share);
    for (Index at = share.begin * kPiece; at < share.end * kPiece; at += kPiece) {
      const Index count = std::min(kPiece, length - at);
      const Rows<const float> grad{dkernels.data + at, length};
      if (dbasis) {
        complex_gemm({rank, count / 2, channels}, {mix.data, 2, 2 * rank}, LeftFactor::Conjugate,
                     grad, {dbasis.data + at, length}, Write::Assign);
      }
      for (Index i = 0; dmix && i < rank; ++i) {
        for_vectors(count, [&](Index j, auto lanes) {
          const Vec value = lanes.load(basis.at(i, at + j));
          store(both[2 * i] + j, value);
          store(both[2 * i + 1] + j, signs * shuffle<Across<1>>(value, value));
        });
      }
      if (dmix) add_dot_products({channels, 2 * rank, count}, grad, both, {mix_part, 2 * rank});
    }
  });
  mix_sum.finish();
}

TSFAST_EXPORT(form_kernels_forward);
TSFAST_EXPORT(form_kernels_backward);

}  // namespace
}  // namespace tsfast
