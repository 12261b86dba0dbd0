// Trend and seasonal part by a moving average over a replicate-padded series. The average is a
// running sum, so its cost does not depend on the window; the sum is in double, so it neither
// drifts nor loses small variations on a large level.
#include "simd/parallel.h"
#include "simd/tile.h"
#include "simd/wide.h"

namespace tsfast {
namespace {

void decompose_forward(In<3> x, Index window, Out<3> seasonal, Out<3> trend) {
  const Index length = x.size[1], before = window / 2, after = window - 1 - before;
  const double share_of_window = 1.0 / window;
  Team(Tile::count_in(x), 20 * length).run([&](const Share& share) {
    Scratch values(length), rest(length), average(length);
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      tile.load(x, values);
      Wide sum = Wide(values[0]) * (before + 1) +
                 Wide(values[length - 1]) * std::max<Index>(0, after - length);
      for (Index t = 0; t < std::min(after, length); ++t) sum = sum + Wide(values[t]);
      for (Index t = 0; t < length; ++t) {
        sum = sum + (Wide(values[std::min(t + after, length - 1)]) -
                     Wide(values[std::max<Index>(t - before - 1, 0)]));
        average[t] = (sum * share_of_window).narrow();
        rest[t] = (Wide(values[t]) - sum * share_of_window).narrow();
      }
      tile.store(rest, seasonal);
      tile.store(average, trend);
    }
  });
}

void decompose_backward(In<3> x, Index window, In<3> dseasonal, In<3> dtrend, Out<3> dx) {
  const Index length = x.size[1], before = window / 2, after = window - 1 - before;
  const double share_of_window = 1.0 / window;
  Team(Tile::count_in(x), 20 * length).run([&](const Share& share) {
    Scratch grad(length), spread(length);
    for (Index i = share.begin; i < share.end; ++i) {
      const Tile tile(x, i);
      tile.load(dseasonal, grad);
      if (dtrend) tile.load(dtrend, spread);
      for (Index t = 0; t < length; ++t) spread[t] = dtrend ? spread[t] - grad[t] : -grad[t];
      Wide sum, first, last;  // the two ends also stand for their padding
      for (Index t = 0; t < std::min(before, length); ++t) {
        sum = sum + Wide(spread[t]);
        first = first + Wide(spread[t]) * (before - t);
        last = last + Wide(spread[length - 1 - t]) * std::max<Index>(0, after - t);
      }
      for (Index t = 0; t < length; ++t) {
        if (t + before < length) sum = sum + Wide(spread[t + before]);
        if (t > after) sum = sum - Wide(spread[t - after - 1]);
        Wide reach = t == 0 ? sum + first : sum;
        if (t == length - 1) reach = reach + last;
        grad[t] += (reach * share_of_window).narrow();
      }
      tile.store(grad, dx);
    }
  });
}

TSFAST_EXPORT(decompose_forward);
TSFAST_EXPORT(decompose_backward);

}  // namespace
}  // namespace tsfast
