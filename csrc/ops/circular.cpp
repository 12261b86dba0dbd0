// The two halves of a circular convolution that are not a matmul, each the other's adjoint:
// the window of steps around each step, and the sum of such windows back onto the steps.
#include "simd/parallel.h"

namespace tsfast {
namespace {

Index wrapped(Index step, Index length) {
  return step < 0 ? step + length : step >= length ? step - length : step;
}

// y[b, t, k] = x[b, t + k - taps / 2]
void circular_conv_windows_forward(DenseRealIn<3> x, Index taps, DenseRealOut<4> y) {
  const Index length = x.size[1], width = x.size[2];
  Team(x.size[0] * length, taps * (width / kLanes + 4)).run([&](const Share& share) {
    for (Index row = share.begin; row < share.end; ++row) {
      const Index b = row / length, t = row - b * length;
      for (Index k = 0; k < taps; ++k) {
        const auto from = x.at(b, wrapped(t + k - taps / 2, length));
        for_vectors(width, [from, to = y.at(b, t, k)](Index j, auto lanes) {
          lanes.store(to + j, lanes.load(from + j));
        });
      }
    }
  });
}

// y[b, t] = Σ_k x[b, t - k + taps / 2, k]
void circular_conv_overlap_forward(DenseRealIn<4> x, Index taps, DenseRealOut<3> y) {
  const Index length = y.size[1], width = y.size[2];
  Team(y.size[0] * length, taps * (width / kLanes + 4)).run([&](const Share& share) {
    for (Index row = share.begin; row < share.end; ++row) {
      const Index b = row / length, t = row - b * length;
      for_vectors(width, [&](Index j, auto lanes) {
        Vec total{};
        for (Index k = 0; k < taps; ++k) {
          total += lanes.load(x.at(b, wrapped(t - k + taps / 2, length), k, j));
        }
        lanes.store(y.at(b, t, j), total);
      });
    }
  });
}

TSFAST_EXPORT(circular_conv_windows_forward);
TSFAST_EXPORT(circular_conv_overlap_forward);

}  // namespace
}  // namespace tsfast
