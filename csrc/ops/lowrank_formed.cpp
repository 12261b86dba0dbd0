// The low-rank kernels, mix · basis, formed whole as rows of complex pairs. The BLAS is slow on so
// flat a matmul.
#include "lowrank_mix.h"

namespace tsfast {
namespace {

constexpr Index kPiece = 3 * 64, kPitch = kPiece + 16;  // complex elements at a time
constexpr Index kCached = 1 << 19;      // a smaller tensor is at hand without a prefetch
constexpr Index kMostRankAsPairs = 16;  // up to here, making planes costs more than they save

Team team_for(const Mix& mix, Index length) {
  return {ceil_div(length, 2 * kPiece), 3 * mix.channels * (mix.rank + 4) * kPiece / kLanes};
}

// Calls body(first float, complex elements).
template <class Body>
void for_pieces(const Share& share, Index length, Body body) {
  for (Index at = 2 * kPiece * share.begin; at < 2 * kPiece * share.end; at += 2 * kPiece) {
    body(at, std::min(kPiece, (length - at) / 2));
  }
}

// Has the piece from `at` on fetched, for some rows of x.
template <class T>
void expect(const Dense<T, 2>& x, Index first, Index count, Index at, Ahead& ahead) {
  if (!x || at >= x.size[1] || x.numel() < kCached) return;
  ahead.add({x.at(first, at), x.size[1]}, count, std::min(2 * kPiece, x.size[1] - at));
}

void form_kernels_forward(DenseIn<3> factors, DenseRealIn<2> basis, bool bfloat16,
                          DenseOut<2> kernels) {
  const Mix mix(factors, 1, bfloat16);
  const bool as_pairs = basis.data.is_float() && mix.rank <= kMostRankAsPairs;
  team_for(mix, basis.size[1]).run([&](const Share& share) {
    if (as_pairs) {
      return for_pieces(share, basis.size[1], [&](Index at, Index elements) {
        complex_gemm({mix.channels, elements, mix.rank}, {factors.data, 2 * mix.rank, 2},
                     LeftFactor::Plain, {basis.data.as<const float>() + at, basis.size[1]},
                     {kernels.at(0, at), kernels.size[1]}, Write::Assign);
      });
    }
    Forming work(mix, kPitch);
    for_pieces(share, basis.size[1], [&](Index at, Index elements) {
      for (Index i = 0; i < mix.rank; ++i) work.basis.split(i, basis.at(i, at), elements, 1);
      mix.for_blocks([&](Index first, Index count) {
        work.ahead.clear();
        expect(kernels, first, count, at, work.ahead);
        if (first + count == mix.channels) expect(basis, 0, mix.rank, at + 2 * kPiece, work.ahead);
        work.form(first, count, elements);
        for (Index c = 0; c < count; ++c) work.kernels.join(c, elements, kernels.at(first + c, at));
      });
    });
  });
}

void form_kernels_backward(DenseIn<3> factors, DenseRealIn<2> basis, bool bfloat16,
                           DenseIn<2> dkernels, DenseOut<3> dmix, DenseRealOut<2> dbasis) {
  const Mix mix(factors, -1, bfloat16);
  const Team team = team_for(mix, basis.size[1]).summing(2 * dmix.numel());
  const MixSum mix_sum(team, mix, dmix);
  team.run([&](const Share& share) {
    FormingBackward work(mix, kPitch, mix_sum.start(share), bool(dbasis));
    for_pieces(share, basis.size[1], [&](Index at, Index elements) {
      for (Index i = 0; dmix && i < mix.rank; ++i) {
        work.basis.split(i, basis.at(i, at), elements, -1);
      }
      mix.for_blocks([&](Index first, Index count) {
        for (Index c = 0; c < count; ++c) {
          work.kernels.split(c, dkernels.at(first + c, at), elements, 1);
        }
        work.ahead.clear();
        if (const Index left = mix.channels - first - count) {
          expect(dkernels, first + count, std::min(mix.block, left), at, work.ahead);
        } else {
          expect(dbasis, 0, mix.rank, at, work.ahead);
          expect(basis, 0, mix.rank, at + 2 * kPiece, work.ahead);
          expect(dkernels, 0, mix.block, at + 2 * kPiece, work.ahead);
        }
        work.add(first, count, elements);
      });
      for (Index i = 0; dbasis && i < mix.rank; ++i) {
        work.dbasis().join(i, elements, dbasis.at(i, at));
      }
    });
  });
  mix_sum.finish();
}

TSFAST_EXPORT(form_kernels_forward);
TSFAST_EXPORT(form_kernels_backward);

}  // namespace
}  // namespace tsfast
